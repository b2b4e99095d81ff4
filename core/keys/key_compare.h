// Whether a key is the same on both sides.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "core/keys/key_reader.h"
#include "core/values/fingerprint.h"

namespace keyferry {

// A key's state, small enough to keep. Held deadlines count as the real ones.
struct KeyDigest {
  bool exists = false;
  std::optional<Deadline> deadline;
  values::Fingerprint value;  // Zero where the value was not read.
  bool operator==(const KeyDigest&) const = default;
};

struct Mismatch {
  // kUnsettled: the key kept changing, and no offset could be had to compare it at.
  enum class Kind { kMissing, kExtra, kValue, kTtl, kUnsettled };

  Kind kind;
  std::string detail;
  std::optional<Millis> drift;  // The target's deadline less the source's.
};

// A source hides what has expired by `source_time` before it deletes it, so that is left out.
Result<KeyDigest> DigestOf(const KeyState& state, WallTime source_time);
// Reads the value in pieces. kRetry if it is seen to change, or if `changed` says so before a
// piece.
Result<KeyDigest> DigestInPieces(RedisClient& servers, Db db, const std::string& key,
                                 WallTime source_time, const std::function<bool()>& changed = {});

std::optional<Mismatch> Compare(const KeyDigest& source, const KeyDigest& target,
                                WallTime source_time, Millis tolerance);
Result<std::optional<Mismatch>> Compare(const KeyState& source, const KeyState& target,
                                        Millis tolerance);

// What the deadlines that can be read from `target` may be off by, if that is more than `asked`.
Millis ToleranceFor(const RedisClient& target, Millis asked = Millis(0));

// Keys in portions that are safe to DUMP together, and those too large for that.
struct SizedKeys {
  // Of the server's memory. It dumps this much in a few milliseconds.
  static constexpr uint64_t kPortionBytes = 1 << 20;

  struct Large {
    std::string key;
    uint64_t bytes;
  };
  std::vector<KeyList> small;
  std::vector<Large> large;
};
Result<SizedKeys> SplitBySize(RedisClient& servers, KeyList list);

}  // namespace keyferry
