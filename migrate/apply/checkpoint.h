// How far a shard's AOF has been applied to the target.
#pragma once

#include <string>

#include "core/base/status.h"
#include "core/base/units.h"

namespace keyferry::migrate {

struct Checkpoint {
  enum class Phase : char {
    kClearing = 'c',  // Keys of ours from an earlier copy are being removed.
    kLoading = 'l',
    kFollowing = 'f',
  };

  Phase phase = Phase::kClearing;
  Epoch epoch = Epoch::kNone;
  // kLoading: the records of this base before `position` are on the target.
  uint64_t base_seq = 0;
  uint64_t position = 0;
  // kFollowing: the stream is applied up to `applied`. The replies to the commands after `seen` may
  // never have been read, and the commands up to `sent` may or may not have run.
  Offset seen;
  Offset applied;
  Offset sent;

  // One line, which starts with the format's version and ends with a checksum.
  [[nodiscard]] std::string Encode() const;
  // kDamaged for anything else, but kFailed for a newer format.
  static Result<Checkpoint> Decode(std::string_view line);
  bool operator==(const Checkpoint&) const = default;
};

}  // namespace keyferry::migrate
