// The readers of the stream: Cursor and ServedCursor.
#include <algorithm>

#include "proxy/aof/catalog.h"
#include "proxy/aof/history.h"
#include "proxy/aof/incr_file.h"
#include "proxy/aof/store.h"

namespace keyferry::aof {
namespace {

constexpr size_t kServedBytesPerCall = 64 << 10;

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
  return Error(Code::kDamaged, "{} after byte {}: {}", catalog_.layout.InAof(IncrName(segment_)),
               mark().position, entry.ok() ? "a command is cut short" : entry.status().message());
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
      reader_->set_limit(segment->end.position);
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

  KF_ASSIGN(auto file,
            catalog_.files.Open(catalog_.layout.InAof(IncrName(segment)), io::OpenMode::kRead));
  segment_ = segment;
  limit_ = limit;
  reader_ = std::make_unique<IncrReader>(std::move(file), from);
  reader_->set_limit(segment.end.position);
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

bool ServedView::Continues(std::string_view id, Offset offset) const {
  const bool known = id == identity.id ||
                     (!id.empty() && id == identity.previous_id && offset <= identity.previous_end);
  return known && offset >= first && offset <= end;
}

Result<std::string_view> ServedCursor::Next() {
  KF_ASSIGN(const std::string_view bytes, Gather());
  // After the read: the id changes in the same step that makes the first foreign byte visible.
  if (!id_.empty()) {
    const std::lock_guard lock(catalog_.mutex);
    const History* history = catalog_.Readable();
    if (history == nullptr || ServedIdentity(*history).id != id_) {
      return Error(Code::kGone, "the replication id has changed");
    }
  }
  offset_ = offset_ + static_cast<int64_t>(bytes.size());
  return bytes;
}

Result<std::string_view> ServedCursor::Gather() {
  gathered_.clear();
  while (large_.empty() && gathered_.size() < kServedBytesPerCall) {
    KF_ASSIGN(const Entry* entry, cursor_->Next());
    if (entry == nullptr) break;
    // The cursor starts from a mark, which may be some way before the first byte wanted.
    const int64_t unserved = std::max<int64_t>(cursor_->mark().served - offset_, 0);
    std::string_view bytes = entry->raw;
    bytes.remove_prefix(bytes.size() - std::min(bytes.size(), static_cast<size_t>(unserved)));
    if (bytes.size() > kServedBytesPerCall) {
      large_ = bytes;
    } else {
      gathered_ += bytes;
    }
  }
  if (!gathered_.empty()) return std::string_view(gathered_);
  const std::string_view bytes = large_.substr(0, kServedBytesPerCall);
  large_.remove_prefix(bytes.size());
  return bytes;
}

}  // namespace keyferry::aof
