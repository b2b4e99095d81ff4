#include "core/values/rebuild.h"

#include <array>
#include <charconv>

#include "core/values/command_builder.h"
#include "core/values/first_versions.h"
#include "core/values/rebuild_stream.h"

namespace keyferry::values {
namespace {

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
