#include "proxy/aof/cursor.h"

#include <algorithm>

#include "proxy/aof/catalog.h"
#include "proxy/aof/incr_file.h"
#include "proxy/aof/lost_file.h"

namespace keyferry::aof {
namespace {

Status EpochOver() { return {Code::kGone, "a new full sync has replaced this stream"}; }

Status NotHeld(Offset offset) {
  return Error(Code::kGone, "the AOF does not hold offset {}", offset.value());
}

// The last of `items` that `measure` does not put past `target`, or null.
template <typename Items, typename Measure>
const typename Items::value_type* LastUpTo(const Items& items, Offset target, Measure measure) {
  const auto after = std::ranges::upper_bound(items, target, {}, measure);
  return after == items.begin() ? nullptr : &*std::prev(after);
}

const Segment* SegmentAt(const History& history, Offset target, Offset Mark::*measure) {
  return LastUpTo(history.segments, target,
                  [measure](const Segment& segment) { return segment.start.*measure; });
}

}  // namespace

Cursor::Cursor(Catalog& catalog, Epoch epoch) : catalog_(catalog), epoch_(epoch) {}

Cursor::~Cursor() = default;

Offset Cursor::offset() const { return reader_->mark().offset; }

const Mark& Cursor::mark() const { return reader_->mark(); }

Result<const Entry*> Cursor::Next() {
  if (catalog_.open_epoch.load(std::memory_order_relaxed) != epoch_) return EpochOver();
  if (offset() >= limit_) {
    reader_->Shrink();
    KF_TRY(Advance());
    if (offset() >= limit_) return {nullptr};
  }
  Result<const Entry*> entry = reader_->Next();
  if (entry.ok() && *entry != nullptr) [[likely]] {
    return entry;
  }
  const Status why = entry.ok() ? Status(Code::kDamaged, "a command is cut short") : entry.status();
  return EndIfDamaged(catalog_, epoch_, IncrName(segment_),
                      why.In(fmt::format("after byte {}", mark().position)));
}

Status Cursor::Advance() {
  const Offset here = offset();
  {
    const std::lock_guard lock(catalog_.mutex);
    const History* history = catalog_.Readable();
    if (history == nullptr || history->epoch != epoch_) return EpochOver();
    const Segment* segment = SegmentAt(*history, here, &Mark::offset);
    if (segment == nullptr) return NotHeld(here);
    if (segment->seq == segment_.seq && segment->joins_base == segment_.joins_base) {
      reader_->CheckUpTo(segment->end);
      limit_ = std::min(segment->end.offset, catalog_.Visible(*history).offset);
      return {};
    }
  }
  return Seek(here);
}

Status Cursor::Approach(Offset target, Offset Mark::*measure) {
  std::unique_lock lock(catalog_.mutex);
  const History* history = catalog_.Readable();
  if (history == nullptr || history->epoch != epoch_) return EpochOver();
  const Mark& visible = catalog_.Visible(*history);
  const Segment* found = SegmentAt(*history, target, measure);
  if (found == nullptr || target > visible.*measure) return NotHeld(target);
  const Segment segment = *found;
  const Offset limit = std::min(segment.end.offset, visible.offset);
  Mark from = segment.start;
  for (const Mark* near : {LastUpTo(history->marks, target, measure),
                           LastUpTo(catalog_.recent, target, measure), &segment.end}) {
    if (near != nullptr && near->offset > from.offset && near->*measure <= target) from = *near;
  }
  lock.unlock();

  auto file = catalog_.files.Open(catalog_.layout.InAof(IncrName(segment)), io::OpenMode::kRead);
  if (!file.ok()) return EndIfDamaged(catalog_, epoch_, IncrName(segment), file.status());
  segment_ = segment;
  limit_ = limit;
  reader_ = std::make_unique<IncrReader>(std::move(*file), from);
  reader_->CheckUpTo(segment.end);
  return {};
}

Status Cursor::Seek(Offset target) {
  KF_TRY(Approach(target, &Mark::offset));
  while (offset() < target) {
    KF_ASSIGN(const Entry* entry, Next());
    if (entry == nullptr) break;
  }
  if (offset() == target) return {};
  return Error(Code::kGone, "no command ends at offset {}", target.value());
}

}  // namespace keyferry::aof
