#include "core/rdb/pending.h"

#include <algorithm>

#include "core/rdb/skip.h"

namespace keyferry::rdb {
namespace {

constexpr uint64_t kMaxSamples = 64 << 10;

PendingEntry ReadPendingEntry(Input& input) {
  PendingEntry entry;
  entry.id = ReadRawStreamId(input);
  entry.delivered = FromUnixMs(static_cast<int64_t>(input.Fixed(kTimeBytes)));
  entry.deliveries = input.Length();
  return entry;
}

}  // namespace

StreamId ReadRawStreamId(Input& input) {
  const uint64_t ms = BigEndian(input.Take(sizeof(uint64_t)));
  return {ms, BigEndian(input.Take(sizeof(uint64_t)))};
}

StreamId ReadStreamId(Input& input) {
  const uint64_t ms = input.Length();
  return {ms, input.Length()};
}

uint64_t PendingIndex::Load(Input& input) {
  samples_.clear();
  const uint64_t count = input.Length();
  const uint64_t stride = count / kMaxSamples + 1;
  StreamId previous;
  for (uint64_t i = 0; i < count && input.ok(); ++i) {
    const PendingEntry entry = ReadPendingEntry(input);
    if (i > 0 && entry.id <= previous) input.Damaged("pending entries are out of order");
    if (i % stride == 0) samples_.push_back({entry, input.position()});
    previous = entry.id;
  }
  end_position_ = input.position();
  return count;
}

Result<PendingEntry> PendingIndex::Find(StreamId id) {
  const auto after =
      std::upper_bound(samples_.begin(), samples_.end(), id,
                       [](StreamId wanted, const Sample& at) { return wanted < at.entry.id; });
  if (after != samples_.begin()) {
    const Sample& sample = *std::prev(after);
    PendingEntry entry = sample.entry;
    if (entry.id != id) side_.Seek(sample.next_position);
    while (entry.id < id && side_.ok() && side_.position() < end_position_) {
      entry = ReadPendingEntry(side_);
    }
    KF_TRY(side_.status());
    if (entry.id == id) return entry;
  }
  return Error(Code::kDamaged, "a consumer has {}-{} pending, but its group has not", id.ms,
               id.sequence);
}

PendingIds::PendingIds(const Input& input, const Encoding& encoding) : side_(input.Fork()) {
  side_.Seek(input.position());
  Skipper skipper(side_);
  skipper.StreamUpToGroups(encoding);
  for (uint64_t groups = side_.Length(); groups > 0 && side_.ok(); --groups) {
    skipper.GroupHead(encoding);
    if (const uint64_t count = side_.Length(); count > 0) {
      PushNext(List::kPending, count);
      skipper.PendingEntries(count - 1);
    }
    skipper.GroupTail(encoding);
  }
  if (!encoding.has_idempotency()) return;
  skipper.Lengths(2);
  for (uint64_t producers = side_.Length(); producers > 0 && side_.ok(); --producers) {
    skipper.String();
    if (const uint64_t count = side_.Length(); count > 0) {
      PushNext(List::kRemembered, count);
      skipper.RememberedMessages(count - 1);
    }
  }
}

void PendingIds::PushNext(List list, uint64_t left) {
  if (list == List::kRemembered) Skipper(side_).String();
  const StreamId id = list == List::kPending ? ReadPendingEntry(side_).id : ReadStreamId(side_);
  heads_.push({list, id, side_.position(), left - 1});
}

std::optional<StreamId> PendingIds::front() const {
  if (heads_.empty() || !side_.ok()) return std::nullopt;
  return heads_.top().id;
}

void PendingIds::Pop() {
  const std::optional<StreamId> id = front();
  // XIDMPRECORD can leave a list out of order.
  while (front() && front() <= id) {
    const Head head = heads_.top();
    heads_.pop();
    if (head.left == 0) continue;
    side_.Seek(head.next_position);
    PushNext(head.list, head.left);
  }
}

}  // namespace keyferry::rdb
