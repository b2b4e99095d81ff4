#include "core/values/rebuild.h"

#include <algorithm>
#include <array>
#include <charconv>
#include <initializer_list>
#include <string>
#include <vector>

#include "core/values/value_commands.h"

namespace keyferry::values {
namespace {

// Gathers the arguments of one command whose views would not last until it is sent.
class CommandBuilder {
 public:
  explicit CommandBuilder(CommandSink& sink) : sink_(sink) {}

  [[nodiscard]] bool empty() const { return sizes_.empty(); }
  // Whether the command should leave before `bytes` more are added.
  [[nodiscard]] bool FullFor(size_t bytes) const {
    return !empty() && (sizes_.size() >= kMaxArgs || bytes_.size() + bytes > kPieceBytes);
  }

  void Add(std::initializer_list<std::string_view> args) {
    for (const std::string_view arg : args) {
      bytes_.append(arg);
      sizes_.push_back(arg.size());
    }
  }

  // Does nothing if empty, and leaves it empty.
  Status Send() {
    if (empty()) return {};
    args_.clear();
    const char* next = bytes_.data();
    for (const size_t size : sizes_) {
      args_.emplace_back(next, size);
      next += size;
    }
    Status sent = sink_.Send(args_);
    bytes_.clear();
    sizes_.clear();
    return sent;
  }

 private:
  // Keeps each command's run on the target to about a millisecond.
  static constexpr size_t kMaxArgs = 2048;

  CommandSink& sink_;
  std::string bytes_;
  std::vector<size_t> sizes_;
  std::vector<std::string_view> args_;
};

inline Status SendCommand(CommandSink& sink, std::initializer_list<std::string_view> args) {
  return sink.Send({args.begin(), args.size()});
}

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

// An id can only be made pending or remembered while its entry exists. So each such id whose entry
// is gone gets a placeholder entry, and a second pass removes those again.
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

Status RebuildStream(rdb::Value& value, std::string_view key, resp::Version target,
                     CommandSink& sink) {
  return StreamBuilder(key, target, sink).Run(value);
}

// Turns a list into the string of its elements. One long `..` expression copies each byte once,
// where table.concat would copy it many times and leave the copies for a later collection.
std::string JoinScript() {
  constexpr int kWidth = 64;
  std::string joined = "t[1]";
  for (int index = 2; index <= kWidth; ++index) joined += fmt::format("..(t[{}] or '')", index);
  return fmt::format(R"(
local key, width = KEYS[1], {}
local function join(t) return {} end
local function range(first, count)
  if count == width then return join(redis.call('LRANGE', key, first, first + count - 1)) end
  local parts = {{}}
  for at = first, math.min(first + count, redis.call('LLEN', key)) - 1, count / width do
    parts[#parts + 1] = range(at, count / width)
  end
  return #parts == 1 and parts[1] or join(parts)
end
local whole = range(0, width ^ 3)
redis.call('DEL', key)
collectgarbage()
local reply = redis.call('SET', key, whole)
whole = nil
collectgarbage()
return reply)",
                     kWidth, joined);
}

class NoveltyFinder : public rdb::Visitor {
 public:
  explicit NoveltyFinder(resp::Version server) : server_(server) {}

  Status OnField(std::string_view, std::string_view, std::optional<Deadline> deadline) override {
    if (deadline) found = "has hash fields with deadlines";
    return {};
  }
  Status OnReleased(const rdb::PendingEntry& /*pending*/) override {
    found = "has stream entries that XNACK has released";
    return {};
  }
  Status OnRemembered(const rdb::RememberedMessage& /*message*/) override {
    if (server_ < kIdempotencySince) found = "has stream entries that XADD IDMP remembers";
    return {};
  }

  std::string_view found;

 private:
  resp::Version server_;
};

class StringBuilder : public rdb::Visitor {
 public:
  StringBuilder(std::string_view key, uint64_t max_bulk_bytes, CommandSink& sink)
      : key_(key), max_bulk_bytes_(max_bulk_bytes), sink_(sink) {}

  Status OnStringSize(uint64_t size) override {
    as_list_ = size > max_bulk_bytes_;
    return {};
  }

  Status OnStringPiece(std::string_view piece) override {
    if (held_.size() + piece.size() > kPieceBytes) KF_TRY(SendHeld());
    held_.append(piece);
    return {};
  }

  Status Finish() {
    KF_TRY(SendHeld());
    return as_list_ ? SendCommand(sink_, {"EVAL", JoinScript(), "1", key_}) : Status();
  }

 private:
  Status SendHeld() {
    const std::string_view name = started_ ? "APPEND" : "SET";
    KF_TRY(SendCommand(sink_, {as_list_ ? "RPUSH" : name, key_, held_}));
    started_ = true;
    held_.clear();
    return {};
  }

  std::string_view key_;
  uint64_t max_bulk_bytes_;
  CommandSink& sink_;
  std::string held_;
  bool as_list_ = false;
  bool started_ = false;
};

class CollectionBuilder : public rdb::Visitor {
 public:
  CollectionBuilder(rdb::Kind kind, std::string_view key, CommandSink& sink)
      : kind_(kind), key_(key), sink_(sink), command_(sink) {}

  Status OnElement(std::string_view element) override {
    return Add(kind_ == rdb::Kind::kList ? "RPUSH" : "SADD", {element});
  }

  Status OnScored(std::string_view member, double score) override {
    // The shortest text that reads back as the same double.
    std::array<char, 32> text;
    const char* end = std::to_chars(text.begin(), text.end(), score).ptr;
    return Add("ZADD", {std::string_view(text.data(), end), member});
  }

  Status OnField(std::string_view field, std::string_view value,
                 std::optional<Deadline> deadline) override {
    KF_TRY(Add("HSET", {field, value}));
    if (deadline) deadlines_.emplace_back(field, *deadline);
    return {};
  }

  Status OnNextIndex(uint64_t index) override {
    next_index_ = index;
    return {};
  }

  Status OnIndexed(uint64_t index, std::string_view element) override {
    return Add("ARMSET", {std::to_string(index), element});
  }

  Status Finish() {
    KF_TRY(SendPiece());
    if (next_index_ == 0) return {};
    return SendCommand(sink_, {"ARSEEK", key_, std::to_string(next_index_)});
  }

 private:
  Status SendPiece() {
    KF_TRY(command_.Send());
    for (const auto& [field, deadline] : deadlines_) KF_TRY(sink_.ExpireField(field, deadline));
    deadlines_.clear();
    return {};
  }

  Status Add(std::string_view name, std::initializer_list<std::string_view> args) {
    size_t bytes = 0;
    for (const std::string_view arg : args) bytes += arg.size();
    if (command_.FullFor(bytes)) KF_TRY(SendPiece());
    if (command_.empty()) command_.Add({name, key_});
    command_.Add(args);
    return {};
  }

  rdb::Kind kind_;
  std::string_view key_;
  CommandSink& sink_;
  CommandBuilder command_;
  std::vector<std::pair<std::string, Deadline>> deadlines_;
  uint64_t next_index_ = 0;
};

template <typename Builder>
Status Build(rdb::Value& value, Builder builder) {
  KF_TRY(value.Decode(builder));
  return builder.Finish();
}

}  // namespace

Result<std::string_view> BeyondVersion(rdb::Value& value, resp::Version server) {
  const bool stream = value.kind() == rdb::Kind::kStream;
  if (stream && server < kStreamsSince) return std::string_view("is a stream");
  if (value.kind() == rdb::Kind::kArray && server < kArraysSince)
    return std::string_view("is an array");
  NoveltyFinder finder(server);
  if (stream ? value.has_idempotency() && server < kReleasedEntriesSince
             : value.has_field_deadlines() && !HasFieldDeadlines(server)) {
    KF_TRY(value.Decode(finder));
  }
  return finder.found;
}

Status Rebuild(rdb::Value& value, std::string_view key, resp::Version target, CommandSink& sink,
               uint64_t max_bulk_bytes) {
  switch (value.kind()) {
    case rdb::Kind::kString:
      return Build(value, StringBuilder(key, max_bulk_bytes, sink));
    case rdb::Kind::kStream:
      return RebuildStream(value, key, target, sink);
    case rdb::Kind::kModule: {
      KF_ASSIGN(const std::string module, value.Module());
      return Error(Code::kFailed,
                   "a value of module type {} can only be restored whole, on a target that has "
                   "its module",
                   module);
    }
    default:
      return Build(value, CollectionBuilder(value.kind(), key, sink));
  }
}

}  // namespace keyferry::values
