// Builds a value on a target with plain commands, in pieces of bounded size.
#pragma once

#include <string_view>

#include "core/base/units.h"
#include "core/rdb/value.h"
#include "core/resp/command.h"
#include "core/resp/info.h"

namespace keyferry::values {

// No argument is larger, unless one element of a collection is; no command is much larger.
inline constexpr size_t kPieceBytes = 256 << 10;
inline constexpr uint64_t kDefaultMaxBulkBytes = 512 << 20;

class CommandSink {
 public:
  virtual ~CommandSink() = default;
  virtual Status Send(resp::Args args) = 0;
  // A hash field that has been sent has this deadline; the sink decides how to write it.
  virtual Status ExpireField(std::string_view field, Deadline deadline) = 0;
};

// What the value is or has that a server of that version cannot hold, as in "is a stream". Empty if
// there is nothing.
Result<std::string_view> BeyondVersion(rdb::Value& value, resp::Version server);

// Sends the commands that make `key`, which must not exist, hold exactly `value`. It must not be
// beyond the target's version. kFailed for a module's value.
// Each command has `key` as its only key, though not always as its first argument.
//
// APPEND cannot grow a string past the target's proto-max-bulk-len, given as `max_bulk_bytes`. A
// longer one is sent as a list that a script then joins, which blocks the target for seconds and
// takes it some five times the string's size in memory meanwhile.
Status Rebuild(rdb::Value& value, std::string_view key, resp::Version target, CommandSink& sink,
               uint64_t max_bulk_bytes = kDefaultMaxBulkBytes);

}  // namespace keyferry::values
