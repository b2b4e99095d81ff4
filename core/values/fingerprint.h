// A value's content in a few bytes, the same whatever its encoding and its server's version.
#pragma once

#include <array>
#include <functional>
#include <string_view>

#include "core/base/units.h"
#include "core/client/node.h"
#include "core/rdb/value.h"
#include "core/resp/command.h"
#include "core/resp/info.h"

namespace keyferry::values {

struct Fingerprint {
  std::array<uint64_t, 2> content{};
  std::array<uint64_t, 2> field_deadlines{};
  bool operator==(const Fingerprint&) const = default;
};

// Gives the deadline that a hash field counts as having, or nothing to leave the field out.
using FieldRule = std::function<std::optional<Deadline>(Deadline stored)>;

// Of a stream it covers entries, last id, groups with their last delivered id, and which consumer
// has which id pending. The rest differs even between a master and its own replica: reading one's
// pending entries again raises their delivery counts on the master alone, and a consumer that got
// nothing may exist only there. A score of -0 counts as 0, which is how Redis 7.2 may store it.
Result<Fingerprint> FingerprintOf(rdb::Value& value, const FieldRule& rule);

// Runs one command where the key lives. An error reply is an error.
using Caller = std::function<Result<Reply>(resp::Args args)>;

// The same fingerprint, read from a server in bounded pieces; nothing if the key is missing.
// kRetry if the key is seen to change meanwhile. A server hides hash fields that have expired by
// its clock, so `rule` should leave those out. A module's value, and a set or hash on Redis 2.6,
// can only be read whole.
Result<std::optional<Fingerprint>> ReadFingerprint(const Caller& call, std::string_view key,
                                                   resp::Version server, const FieldRule& rule);

}  // namespace keyferry::values
