// An id can only be made pending or remembered while its entry exists. So each such id whose entry
// is gone gets a placeholder entry, and a second pass removes those again.
#include "core/values/rebuild_stream.h"

#include <algorithm>

#include "core/values/command_builder.h"
#include "core/values/first_versions.h"
#include "core/values/stream_id.h"

namespace keyferry::values {
namespace {

using rdb::StreamId;

// Deletes the placeholders that follow an entry. Those at the front are trimmed instead, since
// XDEL raises the highest deleted id and XSETID cannot put it back to 0-0.
class PlaceholderDeleter : public rdb::Visitor {
 public:
  PlaceholderDeleter(std::string_view key, CommandSink& sink) : key_(key), command_(sink) {}

  [[nodiscard]] bool wants_lost_entries() const override { return true; }

  Status OnEntry(StreamId /*id*/, resp::Args /*pairs*/) override {
    past_front_ = true;
    return {};
  }

  Status OnLostEntry(StreamId id) override {
    if (!past_front_) return {};
    if (command_.FullFor(0)) KF_TRY(command_.Send());
    if (command_.empty()) command_.Add({"XDEL", key_});
    command_.Add({IdText(id)});
    return {};
  }

  Status OnStreamState(const rdb::StreamState& /*state*/) override { return command_.Send(); }

 private:
  std::string_view key_;
  CommandBuilder command_;
  bool past_front_ = false;
};

class StreamBuilder : public rdb::Visitor {
 public:
  StreamBuilder(std::string_view key, resp::Version target, CommandSink& sink)
      : key_(key), target_(target), sink_(sink), claim_(sink) {}

  Status Run(rdb::Value& value) {
    KF_TRY(value.Decode(*this));
    KF_TRY(SendClaim());
    if (added_ == state_.length) return {};
    if (needs_deleting_) {
      PlaceholderDeleter deleter(key_, sink_);
      KF_TRY(value.Decode(deleter));
    }
    KF_TRY(SendCommand(sink_, {"XTRIM", key_, "MAXLEN", std::to_string(state_.length)}));
    return SetState(state_);
  }

  [[nodiscard]] bool wants_lost_entries() const override { return true; }

  Status OnEntry(StreamId id, resp::Args pairs) override {
    past_front_ = true;
    return AddEntry(id, pairs);
  }

  Status OnLostEntry(StreamId id) override {
    needs_deleting_ = past_front_;
    return AddPlaceholder(id);
  }

  Status OnStreamState(const rdb::StreamState& state) override {
    state_ = state;
    // Only XADD makes a stream without making a group.
    if (added_ == 0) KF_TRY(AddPlaceholder({0, 1}));
    // Before the groups, whose counts a server may check against it, and allowing for placeholders.
    return SetState({.last_id = std::max(state.last_id, top_),
                     .max_deleted_id = state.max_deleted_id,
                     .entries_added = std::max(state.entries_added, added_)});
  }

  Status OnGroup(const rdb::StreamGroup& group) override {
    KF_TRY(SendClaim());
    group_ = group.name;
    const std::string id = IdText(group.last_delivered_id);
    if (target_ < kStreamCountersSince || !group.entries_read) {
      return SendCommand(sink_, {"XGROUP", "CREATE", key_, group_, id});
    }
    return SendCommand(sink_, {"XGROUP", "CREATE", key_, group_, id, "ENTRIESREAD",
                               std::to_string(*group.entries_read)});
  }

  Status OnConsumer(std::string_view name) override {
    KF_TRY(SendClaim());
    consumer_ = name;
    if (target_ >= kCreateConsumerSince) {
      return SendCommand(sink_, {"XGROUP", "CREATECONSUMER", key_, group_, name});
    }
    // Reading its own pending entries, of which it has none yet, makes the consumer and no more.
    return SendCommand(sink_, {"XREADGROUP", "GROUP", group_, name, "STREAMS", key_, "0"});
  }

  // Entries that were delivered together are claimed together.
  Status OnPending(const rdb::PendingEntry& pending) override {
    if (pending.delivered != claimed_.delivered || pending.deliveries != claimed_.deliveries ||
        claim_.FullFor(0)) {
      KF_TRY(SendClaim());
    }
    if (claim_.empty()) claim_.Add({"XCLAIM", key_, group_, consumer_, "0"});
    claim_.Add({IdText(pending.id)});
    claimed_ = pending;
    return {};
  }

  Status OnReleased(const rdb::PendingEntry& pending) override {
    return SendCommand(sink_, {"XNACK", key_, group_, "FAIL", "IDS", "1", IdText(pending.id),
                               "RETRYCOUNT", std::to_string(pending.deliveries), "FORCE"});
  }

  Status OnIdempotency(uint64_t seconds, uint64_t most_per_producer) override {
    if (target_ < kIdempotencySince) return {};
    return SendCommand(sink_, {"XCFGSET", key_, "IDMP-DURATION", std::to_string(seconds),
                               "IDMP-MAXSIZE", std::to_string(most_per_producer)});
  }

  Status OnRemembered(const rdb::RememberedMessage& message) override {
    return SendCommand(sink_,
                       {"XIDMPRECORD", key_, message.producer, message.name, IdText(message.id)});
  }

 private:
  Status AddEntry(StreamId id, resp::Args pairs) {
    ++added_;
    top_ = id;
    const std::string text = IdText(id);
    args_.assign({"XADD", key_, text});
    args_.insert(args_.end(), pairs.begin(), pairs.end());
    return sink_.Send(args_);
  }

  Status AddPlaceholder(StreamId id) {
    static constexpr std::array<std::string_view, 2> kPairs = {"", ""};
    return AddEntry(id, kPairs);
  }

  Status SetState(const rdb::StreamState& state) {
    const std::string id = IdText(state.last_id);
    if (target_ < kStreamCountersSince) return SendCommand(sink_, {"XSETID", key_, id});
    return SendCommand(sink_,
                       {"XSETID", key_, id, "ENTRIESADDED", std::to_string(state.entries_added),
                        "MAXDELETEDID", IdText(std::min(state.max_deleted_id, state.last_id))});
  }

  Status SendClaim() {
    if (claim_.empty()) return {};
    claim_.Add({"TIME", std::to_string(ToUnixMs(claimed_.delivered)), "RETRYCOUNT",
                std::to_string(claimed_.deliveries), "FORCE", "JUSTID"});
    return claim_.Send();
  }

  std::string_view key_;
  resp::Version target_;
  CommandSink& sink_;
  std::vector<std::string_view> args_;

  rdb::StreamState state_;
  uint64_t added_ = 0;  // Placeholders included, as in top_.
  StreamId top_;
  bool past_front_ = false;
  bool needs_deleting_ = false;

  std::string group_;
  std::string consumer_;
  CommandBuilder claim_;
  rdb::PendingEntry claimed_;
};

}  // namespace

Status RebuildStream(rdb::Value& value, std::string_view key, resp::Version target,
                     CommandSink& sink) {
  return StreamBuilder(key, target, sink).Run(value);
}

}  // namespace keyferry::values
