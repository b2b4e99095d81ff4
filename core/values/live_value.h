// Reads a key's content from a server, a page at a time.
#pragma once

#include <functional>
#include <initializer_list>
#include <string_view>

#include "core/values/fingerprint.h"

namespace keyferry::values {

// Gives a visitor what a fingerprint covers, and no more. A stream's pending entries come in the
// order of their ids, each after its consumer.
class LiveValue {
 public:
  LiveValue(const Caller& call, std::string_view key, resp::Version server)
      : call_(call), key_(key), server_(server) {}

  static Status Changed() { return {Code::kRetry, "the key changed while it was read"}; }

  // An error that means that the key has changed becomes Changed().
  Result<Reply> Call(std::initializer_list<std::string_view> args) {
    return CallWith({args.begin(), args.size()});
  }
  // Nothing if the key is missing.
  Result<std::optional<rdb::Kind>> ReadKind();
  Status Visit(rdb::Kind kind, rdb::Visitor& visitor);

 private:
  using RowReader = std::function<Status(rdb::StreamId id, const Reply& row)>;

  Result<Reply> CallWith(resp::Args args);
  // These give the number of bytes or elements that they read, out of `size`.
  Result<int64_t> Content(rdb::Kind kind, int64_t size, rdb::Visitor& visitor);
  Result<int64_t> String(int64_t size, rdb::Visitor& visitor);
  Result<int64_t> Ranges(rdb::Kind kind, int64_t size, rdb::Visitor& visitor);
  Result<int64_t> Scan(rdb::Kind kind, int64_t size, rdb::Visitor& visitor);
  Result<int64_t> Array(int64_t size, rdb::Visitor& visitor);
  Result<int64_t> Stream(rdb::Visitor& visitor);
  // Of one reply.
  Result<int64_t> Elements(rdb::Kind kind, const Reply& items, rdb::Visitor& visitor);
  Status Fields(const Reply& items, rdb::Visitor& visitor);
  Status Group(const Reply& info, rdb::Visitor& visitor);
  // Pages through XRANGE, or through XPENDING if a group is given.
  Result<int64_t> Rows(std::optional<std::string_view> group, const RowReader& read);

  const Caller& call_;
  std::string_view key_;
  resp::Version server_;
};

}  // namespace keyferry::values
