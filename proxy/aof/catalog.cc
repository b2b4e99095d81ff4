#include "proxy/aof/catalog.h"

#include <algorithm>

#include "core/base/log.h"
#include "core/base/text.h"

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

namespace {

// Space comes back a file at a time, so the limit must hold several.
constexpr uint64_t kFilesUnderLimit = 8;
// A file's deadlines, and the names of its keys, can each take about as much space as the file.
constexpr uint64_t kFilesOfHeadroom = 2;

bool Drops(const Catalog& catalog) { return catalog.options.aof.reclaim == config::Reclaim::kDrop; }

uint64_t BytesAfterBase(const History& history) {
  uint64_t bytes = 0;
  for (const Segment& segment : history.segments) {
    if (segment.start.offset >= history.base.offset) bytes += segment.end.position;
  }
  return bytes;
}

bool Outgrown(const Catalog& catalog, const History& history) {
  return BytesAfterBase(history) >
         std::max(catalog.options.aof.reclaim_after_bytes, history.base.bytes);
}

// What the stream must leave free for the next base; 0 where two bases would not fit anyway.
uint64_t RoomForRewrite(const Catalog& catalog) {
  const auto& limit = catalog.options.aof.max_disk_bytes;
  if (!limit || Drops(catalog) || !catalog.ledger.history) return 0;
  const uint64_t base = catalog.ledger.history->base.bytes;
  const uint64_t room = std::max(base + base / 4, *limit / 4);
  return base + room + *limit / kFilesUnderLimit <= *limit ? room : 0;
}

// Retired files, and `freed` bytes more, are as good as gone.
bool NearLimit(const Catalog& catalog, uint64_t freed) {
  const auto& limit = catalog.options.aof.max_disk_bytes;
  return limit && catalog.DiskBytes() > *limit / 4 * 3 + catalog.retired_bytes + freed;
}

// Returns their size.
uint64_t ReleaseSegments(Catalog& catalog, History& history, Offset up_to) {
  if (catalog.pinned) up_to = std::min(up_to, *catalog.pinned);
  uint64_t freed = 0;
  auto kept = history.segments.begin();
  for (; kept + 1 != history.segments.end() && kept->end.offset <= up_to; ++kept) {
    catalog.Release(IncrName(*kept), kept->contents());
    freed += kept->end.position;
  }
  history.segments.erase(history.segments.begin(), kept);
  const Offset first = history.segments.front().start.offset;
  std::erase_if(history.marks, [first](const Mark& mark) { return mark.offset <= first; });
  return freed;
}

void DropApplied(Catalog& catalog, History& history, Offset applied, bool pressed) {
  const bool was_whole = history.whole();
  if (!pressed && was_whole && !Outgrown(catalog, history)) return;
  // A target that loses its last writes gets them again from here, so some are kept if they fit.
  const auto kept = static_cast<int64_t>(pressed ? 0 : RotateBytes(catalog.options.aof));
  const uint64_t freed = ReleaseSegments(catalog, history, applied + -kept);
  const bool stuck = catalog.starved && freed == 0 && catalog.retired_bytes == 0;
  if (!history.base.dropped && (stuck || NearLimit(catalog, freed))) {
    history.base.dropped = true;
    catalog.Release(BaseName(history.base.seq), history.base.contents());
  }
  if (was_whole && !history.whole()) {
    log::Info("dropping applied files from {}; what remains there is no backup",
              catalog.layout.aof_dir());
  }
}

}  // namespace

Status CheckRoom(const Catalog& catalog, Use use, size_t bytes) {
  KF_TRY(catalog.failure);
  KF_TRY(catalog.disk_full);
  const auto& limit = catalog.options.aof.max_disk_bytes;
  if (!limit) return {};
  uint64_t kept_free = use == Use::kStream ? RoomForRewrite(catalog) : 0;
  kept_free -= std::min(kept_free, catalog.rewrite_bytes);
  if (catalog.DiskBytes() + bytes + kept_free + kBookkeepingBytes <= *limit) return {};
  return Error(Code::kNoSpace, "no space: {} is as full as --max-disk allows ({})",
               catalog.layout.dir(), FormatBytes(*limit));
}

uint64_t Headroom(const Catalog& catalog) {
  if (!catalog.options.has_target || !Drops(catalog)) return 0;
  // No more than dropping would free, so that the wait for it has an end.
  uint64_t droppable = catalog.retired_bytes;
  if (const auto& history = catalog.ledger.history) {
    if (!history->base.dropped) droppable += history->base.bytes;
    for (const Segment& segment : history->segments) {
      if (history->ended && &segment == &history->segments.back()) break;
      droppable += segment.end.position - segment.start.position;
    }
  }
  return std::min(droppable, kFilesOfHeadroom * RotateBytes(catalog.options.aof));
}

uint64_t RotateBytes(const config::AofOptions& options) {
  return std::min<uint64_t>(options.rotate_bytes,
                            options.max_disk_bytes.value_or(kMaxOffset) / kFilesUnderLimit);
}

bool WantsRotation(const Catalog& catalog) {
  const History* history = catalog.Readable();
  return history != nullptr && catalog.starved && Drops(catalog) &&
         catalog.Confirmed(*history) == history->end().offset;
}

bool WantsRewrite(const Catalog& catalog) {
  const History* history = catalog.Readable();
  if (history == nullptr || Drops(catalog) || !catalog.Confirmed(*history)) return false;
  // Another base frees nothing while files from before this one wait for the target.
  if (history->segments.front().start.offset < history->base.offset) return false;
  if (!history->whole() || Outgrown(catalog, *history)) return true;
  const uint64_t room = RoomForRewrite(catalog);
  if (room == 0) return false;
  const uint64_t share =
      catalog.options.aof.max_disk_bytes.value_or(0) - history->base.bytes - room;
  return BytesAfterBase(*history) > (catalog.starved ? share / kFilesUnderLimit : share / 2);
}

void Reclaim(Catalog& catalog) {
  if (Drops(catalog) && catalog.starved && !catalog.orphans.empty()) {
    catalog.ReleaseOrphans();
    catalog.Revise();
  }
  if (!catalog.ledger.history) return;
  History& history = *catalog.ledger.history;
  const size_t leaving = catalog.leaving.size();
  const bool pressed = catalog.starved || NearLimit(catalog, 0);
  if (history.ended) {
    // Nobody will apply it now, and it may be what keeps the next base out.
    if (Drops(catalog) && catalog.starved)
      DropApplied(catalog, history, history.end().offset, true);
  } else if (const auto applied = catalog.Confirmed(history); applied && !catalog.arrival) {
    const Offset base = history.base.offset;
    ReleaseSegments(catalog, history, catalog.options.has_target ? std::min(*applied, base) : base);
    if (Drops(catalog)) DropApplied(catalog, history, *applied, pressed);
  }
  if (catalog.leaving.size() != leaving) catalog.Revise();
}

}  // namespace keyferry::aof
