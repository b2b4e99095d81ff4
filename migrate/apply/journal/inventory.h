// What a shard's journal held when it was last written. The journal's own files cannot show that
// one of them has been deleted, or replaced by an older copy. docs/internals/journal.md has the
// format.
#pragma once

#include <memory>
#include <optional>
#include <string>

#include "core/base/status.h"
#include "core/base/units.h"
#include "core/io/file_system.h"

namespace keyferry::migrate {

class Inventory {
 public:
  struct Entry {
    uint64_t seal = 0;      // Of the index of deadlines and the log of doubts.
    uint64_t erasures = 0;  // From the table of foreign keys.
    StreamPoint applied;    // No epoch while no stream is followed.
    bool operator==(const Entry&) const = default;
  };

  static Result<Inventory> Open(io::FileSystem& files, const std::string& path);

  // Nothing if the file was missing or damaged, and has not been written since.
  [[nodiscard]] const std::optional<Entry>& last() const { return last_; }
  // Whether the file had been changed after we wrote it, as when a whole folder is restored.
  [[nodiscard]] bool copied() const { return copied_; }
  // Not synced: the sweep after a reboot stands in for that.
  Status Write(const Entry& entry);

 private:
  explicit Inventory(std::unique_ptr<io::File> file) : file_(std::move(file)) {}

  std::unique_ptr<io::File> file_;
  std::optional<Entry> last_;
  bool copied_ = false;
};

}  // namespace keyferry::migrate
