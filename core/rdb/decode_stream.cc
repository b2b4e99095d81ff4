#include <vector>

#include "core/rdb/decode.h"
#include "core/rdb/packed.h"
#include "core/rdb/pending.h"
#include "core/rdb/skip.h"
#include "core/rdb/string_codec.h"

namespace keyferry::rdb {
namespace {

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
