#include <algorithm>
#include <optional>
#include <queue>
#include <vector>

#include "core/rdb/decode.h"
#include "core/rdb/encoding.h"
#include "core/rdb/input.h"
#include "core/rdb/packed.h"
#include "core/rdb/skip.h"
#include "core/rdb/string_codec.h"
#include "core/rdb/visitor.h"

namespace keyferry::rdb {
namespace {

// One group's pending entries by id. The format has their times and counts in the group's list,
// and only their ids under each consumer.
class PendingIndex {
 public:
  explicit PendingIndex(const Input& input) : side_(input.Fork()) {}

  // Reads the list that `input` stands at, and gives its length.
  uint64_t Load(Input& input);
  Result<PendingEntry> Find(StreamId id);

 private:
  struct Sample {
    PendingEntry entry;
    uint64_t next_position;
  };

  Input side_;
  std::vector<Sample> samples_;
  uint64_t end_position_ = 0;
};

// The ids that any group has pending or any producer remembers, in order and once each. Holds a few
// words for each group and producer.
class PendingIds {
 public:
  // `input` stands at the start of the stream, and is not moved.
  PendingIds(const Input& input, const Encoding& encoding);

  // Nothing at the end and after a failure.
  [[nodiscard]] std::optional<StreamId> front() const;
  void Pop();
  const Status& status() const { return side_.status(); }

 private:
  enum class List { kPending, kRemembered };
  struct Head {
    List list;
    StreamId id;
    uint64_t next_position;
    uint64_t left;
    bool operator<(const Head& other) const { return id > other.id; }
  };

  void PushNext(List list, uint64_t left);

  Input side_;
  std::priority_queue<Head> heads_;
};

constexpr uint64_t kMaxSamples = 64 << 10;

StreamId ReadRawStreamId(Input& input) {
  const uint64_t ms = BigEndian(input.Take(sizeof(uint64_t)));
  return {ms, BigEndian(input.Take(sizeof(uint64_t)))};
}

PendingEntry ReadPendingEntry(Input& input) {
  PendingEntry entry;
  entry.id = ReadRawStreamId(input);
  entry.delivered = FromUnixMs(static_cast<int64_t>(input.Fixed(kTimeBytes)));
  entry.deliveries = input.Length();
  return entry;
}

// One that is written as two lengths.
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

constexpr int64_t kDeletedFlag = 1;
constexpr int64_t kSameFieldsFlag = 2;
constexpr uint64_t kUnknownEntriesRead = ~uint64_t{0};
// Of one entry. Bounds the memory for its views.
constexpr int64_t kMaxFields = 1 << 22;

class StreamDecoder {
 public:
  StreamDecoder(Input& input, const Encoding& encoding, Visitor& visitor)
      : input_(input), encoding_(encoding), visitor_(visitor), pending_index_(input) {
    if (visitor.wants_lost_entries()) pending_ids_.emplace(input, encoding);
  }

  Status Run() {
    for (uint64_t nodes = input_.Length(); nodes > 0; --nodes) KF_TRY(Node());
    KF_TRY(LostEntriesBefore(std::nullopt));
    KF_TRY(State());
    for (uint64_t groups = input_.Length(); groups > 0; --groups) KF_TRY(Group());
    return encoding_.has_idempotency() ? Idempotency() : input_.status();
  }

 private:
  Status Node() {
    Input raw_id(ReadString(input_, text_));
    if (text_.size() != kStreamIdBytes) input_.Damaged("a stream node has no valid id");
    const StreamId base = ReadRawStreamId(raw_id);
    const std::string_view bytes = ViewContent(input_, ReadStringHeader(input_), text_);
    KF_TRY(input_.status());

    PackedCursor cursor(Packing::kListpack, bytes);
    cursor.NextNumber();  // Live entries.
    cursor.NextNumber();  // Deleted entries.
    ReadItems(cursor, 1, shared_fields_);
    if (cursor.NextNumber() != 0) cursor.Fail();
    while (cursor.More()) KF_TRY(Entry(cursor, base));
    return cursor.status();
  }

  // A count of fields, then `per_field` items for each.
  static void ReadItems(PackedCursor& cursor, size_t per_field, std::vector<PackedItem>& items) {
    const int64_t fields = cursor.NextNumber();
    if (fields < 0 || fields > kMaxFields) return cursor.Fail();
    items.clear();
    while (cursor.ok() && items.size() < static_cast<size_t>(fields) * per_field) {
      items.push_back(cursor.Next());
    }
  }

  Status Entry(PackedCursor& cursor, StreamId id) {
    const int64_t flags = cursor.NextNumber();
    id.ms += static_cast<uint64_t>(cursor.NextNumber());
    id.sequence += static_cast<uint64_t>(cursor.NextNumber());
    if ((flags & kSameFieldsFlag) == 0) {
      ReadItems(cursor, 2, items_);
    } else {
      items_.clear();
      for (const PackedItem& field : shared_fields_) {
        items_.push_back(field);
        items_.push_back(cursor.Next());
      }
    }
    cursor.NextNumber();  // For walking backwards.
    KF_TRY(cursor.status());
    if ((flags & kDeletedFlag) != 0) return {};

    ++length_;
    KF_TRY(LostEntriesBefore(id));
    pairs_.clear();
    for (PackedItem& item : items_) pairs_.push_back(item.text());
    return visitor_.OnEntry(id, pairs_);
  }

  Status LostEntriesBefore(std::optional<StreamId> live) {
    if (!pending_ids_) return {};
    while (const std::optional<StreamId> id = pending_ids_->front()) {
      if (live && *id > *live) break;
      if (id != live) KF_TRY(visitor_.OnLostEntry(*id));
      pending_ids_->Pop();
    }
    return pending_ids_->status();
  }

  Status State() {
    StreamState state;
    state.length = state.entries_added = input_.Length();
    state.last_id = ReadStreamId(input_);
    if (encoding_.has_stream_counters()) {
      ReadStreamId(input_);  // The first entry's.
      state.max_deleted_id = ReadStreamId(input_);
      state.entries_added = input_.Length();
    }
    if (state.length != length_) input_.Damaged("a stream's length does not match its entries");
    KF_TRY(input_.status());
    return visitor_.OnStreamState(state);
  }

  Status Group() {
    StreamGroup group;
    group.name = ReadString(input_, text_);
    group.last_delivered_id = ReadStreamId(input_);
    const uint64_t read = encoding_.has_stream_counters() ? input_.Length() : kUnknownEntriesRead;
    if (read != kUnknownEntriesRead) group.entries_read = read;
    unowned_ = pending_index_.Load(input_);
    KF_TRY(input_.status());
    KF_TRY(visitor_.OnGroup(group));
    for (uint64_t consumers = input_.Length(); consumers > 0; --consumers) KF_TRY(Consumer());
    if (encoding_.has_released_entries()) KF_TRY(PendingList(&Visitor::OnReleased));
    if (unowned_ != 0) input_.Damaged("a group's pending entries do not match its consumers'");
    return input_.status();
  }

  Status Consumer() {
    const std::string_view name = ReadString(input_, text_);
    input_.Skip(encoding_.has_consumer_activity() ? 2 * kTimeBytes : kTimeBytes);
    KF_TRY(input_.status());
    KF_TRY(visitor_.OnConsumer(name));
    return PendingList(&Visitor::OnPending);
  }

  Status PendingList(Status (Visitor::*visit)(const PendingEntry&)) {
    for (uint64_t left = input_.Length(); left > 0; --left, --unowned_) {
      const StreamId id = ReadRawStreamId(input_);
      KF_TRY(input_.status());
      KF_ASSIGN(const PendingEntry pending, pending_index_.Find(id));
      KF_TRY((visitor_.*visit)(pending));
    }
    return input_.status();
  }

  Status Idempotency() {
    const uint64_t seconds = input_.Length();
    const uint64_t most = input_.Length();
    KF_TRY(input_.status());
    KF_TRY(visitor_.OnIdempotency(seconds, most));
    std::string name;
    for (uint64_t producers = input_.Length(); producers > 0 && input_.ok(); --producers) {
      RememberedMessage message{.producer = ReadString(input_, text_)};
      for (uint64_t left = input_.Length(); left > 0; --left) {
        message.name = ReadString(input_, name);
        message.id = ReadStreamId(input_);
        KF_TRY(input_.status());
        KF_TRY(visitor_.OnRemembered(message));
      }
    }
    Skipper(input_).Lengths(2);  // Counts of messages and of duplicates.
    return input_.status();
  }

  Input& input_;
  const Encoding& encoding_;
  Visitor& visitor_;
  PendingIndex pending_index_;
  std::optional<PendingIds> pending_ids_;
  uint64_t length_ = 0;
  uint64_t unowned_ = 0;
  std::string text_;
  std::vector<PackedItem> shared_fields_;
  std::vector<PackedItem> items_;
  std::vector<std::string_view> pairs_;
};

}  // namespace

Status DecodeStream(Input& input, const Encoding& encoding, Visitor& visitor) {
  return StreamDecoder(input, encoding, visitor).Run();
}

}  // namespace keyferry::rdb
