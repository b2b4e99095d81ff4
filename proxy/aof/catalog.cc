#include "proxy/aof/catalog.h"

#include <algorithm>

namespace keyferry::aof {

Catalog::Catalog(io::FileSystem& file_system, StoreOptions store_options)
    : files(file_system),
      options(std::move(store_options)),
      layout(options.dir),
      retired(files, layout) {}

History* Catalog::Live() {
  return ledger.history && !ledger.history->ended ? &*ledger.history : nullptr;
}

const History* Catalog::Readable() const {
  return ledger.history && !ledger.history->ended && !arrival ? &*ledger.history : nullptr;
}

const Mark& Catalog::Visible(const History& history) const {
  return options.aof.fsync == config::Fsync::kAlways ? synced : history.end();
}

Offset Catalog::Durable(const History& history) const {
  return options.aof.fsync == config::Fsync::kNo ? history.end().offset : synced.offset;
}

std::optional<Offset> Catalog::Confirmed(const History& history) const {
  if (!options.has_target) return Durable(history);
  if (!applied_is_fresh || !ledger.applied || ledger.applied->epoch != history.epoch) return {};
  return std::min(ledger.applied->offset, history.end().offset);
}

View Catalog::Snapshot() const {
  if (arrival) {
    const bool always = options.aof.fsync == config::Fsync::kAlways;
    const uint64_t readable = always ? arrival->synced : arrival->written;
    return {.epoch = arrival->incoming.epoch,
            .base = BaseState::kReceiving,
            .base_seq = arrival->incoming.base_seq,
            .base_bytes = arrival->announced ? readable : 0,
            .base_total_bytes = arrival->incoming.origin.total_bytes};
  }
  const History* history = Readable();
  if (history == nullptr) return {};
  return {.epoch = history->epoch,
          .base = history->base.dropped ? BaseState::kDropped : BaseState::kComplete,
          .base_seq = history->base.seq,
          .base_bytes = history->base.bytes,
          .base_total_bytes = history->base.bytes,
          .base_offset = history->base.offset,
          .first = history->segments.front().start.offset,
          .received = Visible(*history).offset,
          .durable = Durable(*history),
          .replication_id = history->source.id};
}

void Catalog::NoteWritten(const std::shared_ptr<io::File>& file, size_t bytes) {
  bytes_since_measured += bytes;
  if (std::ranges::find(unsynced, file) == unsynced.end()) unsynced.push_back(file);
  if (options.aof.fsync == config::Fsync::kAlways && !std::exchange(sync_wanted, true)) {
    chores.Notify();
  }
}

void Catalog::Release(std::string name, const FileChecksum& contents) {
  // A copy that somebody left in the folder may have a name that no ledger line can hold.
  const bool plain = name.find_first_of(" \n") == std::string::npos;
  if (options.has_target && plain &&
      std::ranges::count(ledger.retired, name, &RetiredEntry::name) == 0) {
    ledger.retired.push_back({name, contents});
  }
  leaving.push_back(std::move(name));
}

void Catalog::Release(const History& history) {
  if (!history.base.dropped) Release(BaseName(history.base.seq), history.base.contents());
  for (const Segment& segment : history.segments) Release(IncrName(segment), segment.contents());
}

void Catalog::ReleaseOrphans() {
  for (std::string& name : std::exchange(orphans, {})) Release(std::move(name), {});
}

void Catalog::Revise() {
  ++revision;
  const History* history = Live();
  open_epoch = history == nullptr ? Epoch::kNone : history->epoch;
  chores.Notify();
  changes.Notify();
}

}  // namespace keyferry::aof
