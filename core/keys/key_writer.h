// Turns a whole key into the commands that put it on the target, replacing what is there.
#pragma once

#include <functional>
#include <optional>
#include <string>

#include "core/keys/capabilities.h"
#include "core/keys/held_deadlines.h"
#include "core/keys/key_reader.h"
#include "core/rdb/value.h"

namespace keyferry {

// Where commands go. Databases are the source's.
class CommandOutput {
 public:
  virtual ~CommandOutput() = default;
  // The caller appends one command about `key` to the buffer that is returned.
  virtual std::string& Open(Db db, std::string_view key) = 0;
  // Between the pieces of a large value: what has gathered may be sent.
  virtual Status Pace() { return {}; }
};

// Appends the command that sets the deadline, and nothing else.
void AppendExpire(std::string& out, const Expiring& what, Deadline stored);
// A key name of keyferry's own in that slot.
std::string ScratchNameFor(Slot slot, std::string_view owner);

class KeyWriter {
 public:
  // Gives a name beside `key`, in its slot, to build a large value under.
  using ScratchName = std::function<Result<std::string>(Db db, std::string_view key)>;

  // Is told what cannot be carried, and either fails or lets it be left out.
  using Skip = std::function<Status(const std::string& what)>;

  KeyWriter(const Capabilities& target, DeadlinePolicy& deadlines, ScratchName scratch, Skip skip)
      : target_(target),
        deadlines_(deadlines),
        scratch_(std::move(scratch)),
        skip_(std::move(skip)) {}

  Status Write(CommandOutput& out, Db db, std::string_view key, rdb::Value& value,
               std::optional<Deadline> deadline);
  // As it was read from another server. A key that is missing there is deleted.
  Status Write(CommandOutput& out, Db db, std::string_view key, const KeyState& state);
  // Finds what Write would refuse, and writes nothing.
  Status Rehearse(Db db, std::string_view key, rdb::Value& value, std::optional<Deadline> deadline);
  Status WriteString(CommandOutput& out, Db db, std::string_view key, std::string_view text,
                     std::optional<Deadline> deadline);
  // `payload` is one that the target accepts as it is.
  Status WritePayload(CommandOutput& out, Db db, std::string_view key, std::string_view payload,
                      std::optional<Deadline> deadline);
  Status WriteDeadline(CommandOutput& out, const Expiring& what, Deadline deadline);

  // The largest value that goes in one command; the lowest proto-max-bulk-len is 1 MiB.
  static constexpr size_t kLargestWhole = (1 << 20) - 64;

 private:
  class Pieces;

  // False for a value that has been skipped.
  Result<bool> Fits(Db db, std::string_view key, rdb::Value& value);
  Status Restore(CommandOutput& out, Db db, std::string_view key, std::optional<Deadline> deadline,
                 const std::function<Status(std::string&)>& append_payload);
  Status WriteModuleValue(CommandOutput& out, Db db, std::string_view key, rdb::Value& value,
                          std::optional<Deadline> deadline);
  Status Rebuild(CommandOutput& out, Db db, std::string_view key, rdb::Value& value,
                 std::optional<Deadline> deadline, bool large);

  const Capabilities& target_;
  DeadlinePolicy& deadlines_;
  ScratchName scratch_;
  Skip skip_;
};

}  // namespace keyferry
