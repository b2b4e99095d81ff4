// Whether a key is the same on both sides.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "migrate/keys/key_reader.h"
#include "migrate/outcome/findings.h"
#include "migrate/values/fingerprint.h"

namespace keyferry::migrate {

// A key's state, small enough to keep. Held deadlines count as the real ones.
struct KeyDigest {
  bool exists = false;
  std::optional<Deadline> deadline;
  values::Fingerprint value;  // Zero where the value was not read.
  bool operator==(const KeyDigest&) const = default;
};

struct Mismatch {
  Difference::Kind kind;
  std::string detail;
  std::optional<Millis> drift;  // The target's deadline less the source's.
};

// A source hides what has expired by `source_time` before it deletes it, so that is left out.
Result<KeyDigest> DigestOf(const KeyState& state, WallTime source_time);
// Reads the value in pieces. kRetry if it is seen to change.
Result<KeyDigest> DigestInPieces(Servers& servers, Db db, const std::string& key,
                                 WallTime source_time);

std::optional<Mismatch> Compare(const KeyDigest& source, const KeyDigest& target,
                                WallTime source_time, Millis tolerance);
Result<std::optional<Mismatch>> Compare(const KeyState& source, const KeyState& target,
                                        Millis tolerance);

// What the deadlines that can be read from `target` may be off by, if that is more than `asked`.
Millis ToleranceFor(const Servers& target, Millis asked = Millis(0));

// Keys in portions that are safe to DUMP together, and those too large for that.
struct Portions {
  std::vector<KeyList> small;
  std::vector<std::string> large;
};
Result<Portions> Apportion(Servers& servers, KeyList list);

}  // namespace keyferry::migrate
