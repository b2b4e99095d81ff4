// The keys that the source has changed and that are yet to be read. Safe from any thread.
#pragma once

#include <map>
#include <mutex>
#include <optional>
#include <string>
#include <string_view>
#include <unordered_set>

#include "core/base/status.h"
#include "core/base/units.h"
#include "core/net/loop.h"

namespace keyferry::scan {

// Key names in bounded memory.
class KeySet {
 public:
  using ByDb = std::map<Db, std::unordered_set<std::string>>;
  // About what the set spends on a name besides its bytes.
  static constexpr size_t kBytesPerName = 96;

  explicit KeySet(size_t max_bytes) : max_bytes_(max_bytes) {}

  void Add(Db db, std::string_view key);
  [[nodiscard]] const ByDb& keys() const { return keys_; }
  // A name has found no room, and all have been dropped.
  [[nodiscard]] bool overflowed() const { return bytes_ > max_bytes_; }

 private:
  size_t max_bytes_;
  size_t bytes_ = 0;
  ByDb keys_;
};

// The replay repairs a key by reading it from the source, running up to an offset, and writing what
// it read. A scan's AOF may hold a newer value by that offset, which the repair would undo. So keys
// that change during such a read are recorded, and written once more after the offset.
class Changes {
 public:
  static constexpr size_t kMaxBytes = 128 << 20;
  static constexpr size_t kMaxRecordedBytes = 16 << 20;

  explicit Changes(size_t max_bytes = kMaxBytes, size_t max_recorded_bytes = kMaxRecordedBytes)
      : max_bytes_(max_bytes), max_recorded_bytes_(max_recorded_bytes), dirty_(max_bytes) {}

  void Mark(Db db, std::string_view key);
  // Leaves none. kRetry if changes have been lost.
  Result<KeySet> Take();
  [[nodiscard]] bool empty() const;
  // Notified when empty() stops being true.
  net::Notifier& arrivals() { return arrivals_; }
  // kRetry if changes have been lost.
  Status Check() const;
  // Forgets all, the recording included.
  void Clear();

  // Begins a recording, unless one is running. Returns its number.
  uint64_t Record();
  // Ends the recording and gives its keys. Nothing if it has ended before, or has overflowed.
  std::optional<KeySet> EndRecording(uint64_t number);

 private:
  [[nodiscard]] Status Loss() const;

  const size_t max_bytes_;
  const size_t max_recorded_bytes_;
  net::Notifier arrivals_;
  mutable std::mutex mutex_;
  KeySet dirty_;
  std::optional<KeySet> recorded_;
  uint64_t recordings_ = 0;
};

}  // namespace keyferry::scan
