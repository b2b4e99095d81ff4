#include "core/values/live_value.h"

#include <algorithm>
#include <limits>

#include "core/resp/encode.h"
#include "core/values/rebuild.h"
#include "core/values/value_commands.h"

namespace keyferry::values {
namespace {

using rdb::Kind;
using resp::Decimal;

constexpr int64_t kNoDeadline = -1;
constexpr uint64_t kPastLastIndex = std::numeric_limits<uint64_t>::max();

// How many elements to ask for, so that a reply is about a piece long.
class PageSize {
 public:
  [[nodiscard]] int64_t count() const { return count_; }

  void Learn(const Reply& page) {
    const auto fitting = count_ * static_cast<int64_t>(kPieceBytes) / (BytesIn(page) + 1);
    count_ = std::clamp<int64_t>(fitting, 1, std::min(count_ * 4, kMost));
  }

 private:
  static constexpr int64_t kMost = 2048;

  static int64_t BytesIn(const Reply& reply) {
    auto bytes = static_cast<int64_t>(reply.text().size());
    for (const Reply& element : reply) bytes += BytesIn(element);
    return bytes;
  }

  int64_t count_ = 8;
};

std::string_view SizeCommand(Kind kind) {
  constexpr auto kNames = std::to_array<std::string_view>(
      {"STRLEN", "LLEN", "SCARD", "ZCARD", "HLEN", "XLEN", "ARCOUNT", ""});
  return kNames[static_cast<size_t>(kind)];
}

Status Unexpected(std::string_view what, const Reply& reply) {
  return Error(Code::kFailed, "the server gave {} where {} was due", Quote(reply.text()), what);
}

Result<rdb::StreamId> IdOf(const Reply& reply) {
  const std::optional<rdb::StreamId> id = ParseId(reply.text());
  if (!id) return Unexpected("a stream id", reply);
  return *id;
}

// An array's index comes as text once it is too large for an integer reply.
Result<uint64_t> ArrayIndexOf(const Reply& reply) {
  if (reply.type() == Reply::Type::kInteger) return static_cast<uint64_t>(reply.integer());
  if (reply.type() == Reply::Type::kNil) return kPastLastIndex;
  const auto index = ParseInt<uint64_t>(reply.text());
  if (!index) return Unexpected("an index", reply);
  return *index;
}

}  // namespace

Result<Reply> LiveValue::CallWith(resp::Args args) {
  Result<Reply> reply = call_(args);
  if (!reply.status().Is(Code::kFailed)) return reply;
  for (const std::string_view sign : {"wrong kind of value", "NOGROUP", "no such key"}) {
    if (reply.status().message().find(sign) != std::string::npos) return Changed();
  }
  return reply;
}

Result<std::optional<Kind>> LiveValue::ReadKind() {
  KF_ASSIGN(const Reply type, Call({"TYPE", key_}));
  if (type.text() == "none") return std::optional<Kind>();
  using enum Kind;
  for (const Kind kind : {kString, kList, kSet, kSortedSet, kHash, kStream, kArray}) {
    if (rdb::KindName(kind) == type.text()) return std::optional(kind);
  }
  // TYPE answers with a module's own name for its values.
  return std::optional(kModule);
}

Status LiveValue::Visit(Kind kind, rdb::Visitor& visitor) {
  KF_ASSIGN(const Reply before, Call({SizeCommand(kind), key_}));
  KF_ASSIGN(const int64_t seen, Content(kind, before.integer(), visitor));
  KF_ASSIGN(const Reply after, Call({SizeCommand(kind), key_}));
  // SCAN repeats elements if the table shrinks under it, which shows as too many. Too few is
  // normal where HLEN counts fields that have expired but are not yet deleted.
  const bool may_hide = kind == Kind::kHash && HasFieldDeadlines(server_);
  const bool whole = may_hide ? seen <= before.integer() : seen == before.integer();
  return whole && after.integer() == before.integer() ? Status() : Changed();
}

Result<int64_t> LiveValue::Content(Kind kind, int64_t size, rdb::Visitor& visitor) {
  if (kind == Kind::kString) return String(size, visitor);
  if (kind == Kind::kStream) return Stream(visitor);
  if (kind == Kind::kArray) return Array(size, visitor);
  if (kind == Kind::kList || kind == Kind::kSortedSet) return Ranges(kind, size, visitor);
  if (server_ >= kScanSince) return Scan(kind, size, visitor);
  KF_ASSIGN(const Reply all, Call({kind == Kind::kSet ? "SMEMBERS" : "HGETALL", key_}));
  return Elements(kind, all, visitor);
}

Result<int64_t> LiveValue::String(int64_t size, rdb::Visitor& visitor) {
  int64_t seen = 0;
  while (seen < size) {
    const int64_t last = seen + static_cast<int64_t>(kPieceBytes) - 1;
    KF_ASSIGN(const Reply piece, Call({"GETRANGE", key_, Decimal(seen), Decimal(last)}));
    if (piece.text().empty()) break;
    KF_TRY(visitor.OnStringPiece(piece.text()));
    seen += static_cast<int64_t>(piece.text().size());
  }
  return seen;
}

Result<int64_t> LiveValue::Ranges(Kind kind, int64_t size, rdb::Visitor& visitor) {
  int64_t seen = 0;
  for (PageSize page_size; seen < size;) {
    const Decimal first(seen);
    const Decimal last(seen + page_size.count() - 1);
    KF_ASSIGN(const Reply page, kind == Kind::kList
                                    ? Call({"LRANGE", key_, first, last})
                                    : Call({"ZRANGE", key_, first, last, "WITHSCORES"}));
    KF_ASSIGN(const int64_t count, Elements(kind, page, visitor));
    if (count == 0) break;
    seen += count;
    page_size.Learn(page);
  }
  return seen;
}

Result<int64_t> LiveValue::Scan(Kind kind, int64_t size, rdb::Visitor& visitor) {
  const std::string_view command = kind == Kind::kSet ? "SSCAN" : "HSCAN";
  int64_t seen = 0;
  std::string cursor = "0";
  PageSize page_size;
  do {
    KF_ASSIGN(const Reply page, Call({command, key_, cursor, "COUNT", Decimal(page_size.count())}));
    cursor = page[0].text();
    if (!ParseInt<uint64_t>(cursor)) return Unexpected("a cursor", page[0]);
    KF_ASSIGN(const int64_t count, Elements(kind, page[1], visitor));
    seen += count;
    page_size.Learn(page);
  } while (cursor != "0" && seen <= size);
  return seen;
}

Result<int64_t> LiveValue::Elements(Kind kind, const Reply& items, rdb::Visitor& visitor) {
  const auto count = static_cast<int64_t>(items.size());
  if (kind == Kind::kHash) {
    KF_TRY(Fields(items, visitor));
    return count / 2;
  }
  if (kind == Kind::kSortedSet) {
    for (size_t i = 0; i + 1 < items.size(); i += 2) {
      const std::optional<double> score = rdb::ParseScore(items[i + 1].text());
      if (!score) return Unexpected("a score", items[i + 1]);
      KF_TRY(visitor.OnScored(items[i].text(), *score));
    }
    return count / 2;
  }
  for (const Reply& item : items) KF_TRY(visitor.OnElement(item.text()));
  return count;
}

Status LiveValue::Fields(const Reply& items, rdb::Visitor& visitor) {
  const size_t count = items.size() / 2;
  const bool ask = count > 0 && HasFieldDeadlines(server_);
  Reply deadlines;
  if (ask) {
    const Decimal count_text(static_cast<int64_t>(count));
    std::vector<std::string_view> args = {"HPEXPIRETIME", key_, "FIELDS", count_text};
    for (size_t i = 0; i < count; ++i) args.push_back(items[2 * i].text());
    KF_ASSIGN(deadlines, CallWith(args));
    if (deadlines.size() != count) return Changed();
  }
  for (size_t i = 0; i < count; ++i) {
    const int64_t ms = ask ? deadlines[i].integer() : kNoDeadline;
    if (ms < kNoDeadline) return Changed();
    const auto deadline = ms == kNoDeadline ? std::nullopt : std::optional(FromUnixMs(ms));
    KF_TRY(visitor.OnField(items[2 * i].text(), items[2 * i + 1].text(), deadline));
  }
  return {};
}

Result<int64_t> LiveValue::Array(int64_t size, rdb::Visitor& visitor) {
  KF_ASSIGN(const Reply next, Call({"ARNEXT", key_}));
  KF_ASSIGN(const uint64_t next_index, ArrayIndexOf(next));
  KF_TRY(visitor.OnNextIndex(next_index));
  const std::string last = std::to_string(kPastLastIndex - 1);
  int64_t seen = 0;
  PageSize page_size;
  for (uint64_t first = 0; seen < size && first != kPastLastIndex;) {
    KF_ASSIGN(const Reply page, Call({"ARSCAN", key_, std::to_string(first), last, "LIMIT",
                                      Decimal(page_size.count())}));
    if (page.size() == 0) break;
    for (const Reply& row : page) {
      KF_ASSIGN(const uint64_t index, ArrayIndexOf(row[0]));
      KF_TRY(visitor.OnIndexed(index, row[1].text()));
      first = index + 1;
      ++seen;
    }
    page_size.Learn(page);
  }
  return seen;
}

Result<int64_t> LiveValue::Stream(rdb::Visitor& visitor) {
  KF_ASSIGN(const Reply info, Call({"XINFO", "STREAM", key_}));
  KF_ASSIGN(const rdb::StreamId last_id, IdOf(info.Field("last-generated-id")));
  std::vector<std::string_view> pairs;
  const RowReader read_entry = [&](rdb::StreamId id, const Reply& row) {
    if (id > last_id) return Changed();
    pairs.clear();
    for (const Reply& part : row[1]) pairs.push_back(part.text());
    return visitor.OnEntry(id, pairs);
  };
  KF_ASSIGN(const int64_t seen, Rows(std::nullopt, read_entry));
  KF_TRY(visitor.OnStreamState({.length = static_cast<uint64_t>(seen), .last_id = last_id}));
  KF_ASSIGN(const Reply groups, Call({"XINFO", "GROUPS", key_}));
  for (const Reply& group : groups) KF_TRY(Group(group, visitor));
  return seen;
}

Status LiveValue::Group(const Reply& info, rdb::Visitor& visitor) {
  const std::string_view name = info.Field("name").text();
  KF_ASSIGN(const rdb::StreamId last_id, IdOf(info.Field("last-delivered-id")));
  KF_TRY(visitor.OnGroup({.name = name, .last_delivered_id = last_id}));
  int64_t left = info.Field("pending").integer();
  if (left == 0) return {};
  const RowReader read_pending = [&](rdb::StreamId id, const Reply& row) {
    if (--left < 0) return Changed();
    KF_TRY(visitor.OnConsumer(row[1].text()));
    return visitor.OnPending({.id = id});
  };
  KF_TRY(Rows(name, read_pending));
  return left == 0 ? Status() : Changed();
}

Result<int64_t> LiveValue::Rows(std::optional<std::string_view> group, const RowReader& read) {
  int64_t seen = 0;
  PageSize page_size;
  // Ranges can only exclude their start from Redis 6.2 on.
  std::optional<rdb::StreamId> next = rdb::StreamId();
  while (next) {
    const std::string start = IdText(*next);
    const Decimal count(page_size.count());
    KF_ASSIGN(const Reply page, group ? Call({"XPENDING", key_, *group, start, "+", count})
                                      : Call({"XRANGE", key_, start, "+", "COUNT", count}));
    for (const Reply& row : page) {
      KF_ASSIGN(const rdb::StreamId id, IdOf(row[0]));
      if (!next || id < *next) return Unexpected("a higher stream id", row[0]);
      KF_TRY(read(id, row));
      next = IdAfter(id);
      ++seen;
    }
    if (static_cast<int64_t>(page.size()) < page_size.count()) break;
    page_size.Learn(page);
  }
  return seen;
}

}  // namespace keyferry::values
