#include "proxy/aof/history.h"

#include "core/base/crc64.h"
#include "proxy/aof/incr_file.h"

namespace keyferry::aof {
namespace {

// From the epoch alone, so that a tail which is lost and fetched again gets the same id.
std::string DerivedId(Epoch epoch) {
  const std::string head = fmt::format("{:016x}", static_cast<uint64_t>(epoch));
  const uint64_t mixed = Crc64(head);
  return fmt::format("{}{:016x}{:08x}", head, mixed, static_cast<uint32_t>(Crc64(head, mixed)));
}

}  // namespace

History NewHistory(const Incoming& incoming, uint64_t base_bytes, uint64_t base_crc) {
  const SnapshotOrigin& origin = incoming.origin;
  History history{.epoch = incoming.epoch, .source = {.id = origin.id}};
  history.base = {.seq = incoming.base_seq,
                  .bytes = base_bytes,
                  .crc = base_crc,
                  .offset = origin.offset,
                  .served = origin.offset,
                  .db = origin.db};
  const Mark start{.offset = origin.offset,
                   .served = origin.offset,
                   .db = origin.db,
                   .source_time = origin.source_time};
  history.segments.push_back(NewSegment(incoming.epoch, incoming.incr_seq, start));
  if (origin.id.empty()) Diverge(history);
  return history;
}

Segment NewSegment(Epoch epoch, uint64_t seq, const Mark& point) {
  const Mark start = AfterHeader(IncrHeader(epoch, point), point);
  return {.seq = seq, .start = start, .end = start};
}

void ChangeSourceId(History& history, std::string id) {
  history.source = {std::move(id), history.source.id, history.end().offset};
}

void Diverge(History& history) {
  if (history.served) return;
  history.served = {DerivedId(history.epoch), history.source.id, history.end().served};
}

}  // namespace keyferry::aof
