// The steps by which a History grows. Writing and recovery take the same ones.
#pragma once

#include <string>

#include "proxy/aof/ledger.h"

namespace keyferry::aof {

// The history of a snapshot that has arrived whole, with one empty segment.
History NewHistory(const Incoming& incoming, uint64_t base_bytes, uint64_t base_crc);
// An empty segment that starts at `point`.
Segment NewSegment(Epoch epoch, uint64_t seq, const Mark& point);

// The source goes by `id` from the history's end on.
void ChangeSourceId(History& history, std::string id);
// What follows the history's end is not byte for byte the source's stream.
void Diverge(History& history);

inline const Identity& ServedIdentity(const History& history) {
  return history.served ? *history.served : history.source;
}

}  // namespace keyferry::aof
