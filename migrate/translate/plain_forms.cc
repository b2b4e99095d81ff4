#include "migrate/translate/plain_forms.h"

#include <xxhash.h>

#include <algorithm>
#include <bit>

#include "core/base/text.h"

namespace keyferry::migrate {
namespace {

bool IsAnyOf(std::string_view arg, std::initializer_list<std::string_view> words) {
  return std::ranges::any_of(words, [&](auto word) { return EqualsIgnoreCase(arg, word); });
}

// From `word` on; empty if it is absent.
resp::Args FromWord(resp::Args args, std::string_view word) {
  while (!args.empty() && !EqualsIgnoreCase(args[0], word)) args = args.subspan(1);
  return args;
}

bool IsValueCondition(std::string_view option) {
  return IsAnyOf(option, {"ifeq", "ifne", "ifdeq", "ifdne"});
}

// Of SET's or MSETEX's options, those about the deadline. Nothing if one is unknown.
std::optional<resp::Args> DeadlineOptions(resp::Args options) {
  resp::Args found;
  for (size_t width = 0; !options.empty(); options = options.subspan(width)) {
    const bool timed = IsAnyOf(options[0], {"pxat", "exat"});
    width = timed || IsValueCondition(options[0]) ? 2 : 1;
    if (width > options.size()) return std::nullopt;
    if (timed || EqualsIgnoreCase(options[0], "keepttl")) {
      found = options.first(width);
    } else if (width == 1 && !IsAnyOf(options[0], {"nx", "xx", "get"})) {
      return std::nullopt;
    }
  }
  return found;
}

struct EntryOptions {
  size_t id = 2;           // Its place among the arguments.
  resp::Args idempotency;  // IDMP producer name, or IDMPAUTO producer.
};

// A source makes an approximate trim exact, but leaves its LIMIT in. A replica passes over that,
// and any other client is refused. Gives the two words, among the options before `end`.
resp::Args IdleLimit(resp::Args args, size_t end) {
  resp::Args limit;
  for (size_t i = 2; i + 1 < end; ++i) {
    if (IsAnyOf(args[i], {"maxlen", "minid"}) && args[i + 1] == "~") return {};
    if (EqualsIgnoreCase(args[i], "limit")) limit = args.subspan(i, 2);
  }
  return limit;
}

EntryOptions ReadEntryOptions(resp::Args args) {
  EntryOptions options;
  // At least an id, a field and a value follow.
  for (size_t width = 0; options.id + 3 < args.size(); options.id += width) {
    const std::string_view word = args[options.id];
    if (word.empty() || word[0] <= '9') break;
    width = 1;
    if (IsAnyOf(word, {"idmp", "idmpauto"})) {
      width = EqualsIgnoreCase(word, "idmp") ? 3 : 2;
      options.idempotency = args.subspan(options.id, width);
    } else if (IsAnyOf(word, {"maxlen", "minid", "limit"})) {
      width = IsAnyOf(args[options.id + 1], {"=", "~"}) ? 3 : 2;
    }
  }
  return options;
}

void AppendWord(std::string& out, uint64_t word) {
  for (int shift = 0; shift < 64; shift += 8) out += static_cast<char>(word >> shift);
}

// The name under which IDMPAUTO remembers an entry: a hash of its pairs, in whatever order.
std::string AutomaticName(resp::Args pairs) {
  XXH128_hash_t sum{};
  XXH128_hash_t parity{};
  std::string bytes;
  for (size_t i = 0; i + 1 < pairs.size(); i += 2) {
    bytes = pairs[i];
    AppendWord(bytes, pairs[i].size());
    bytes += pairs[i + 1];
    const XXH128_hash_t hash = XXH3_128bits(bytes.data(), bytes.size());
    sum = {sum.low64 + hash.low64, sum.high64 + hash.high64};
    parity = {parity.low64 ^ hash.low64, parity.high64 ^ hash.high64};
  }
  bytes.clear();
  AppendWord(bytes, sum.low64 ^ std::rotl(parity.high64, 1));
  AppendWord(bytes, sum.high64 ^ std::rotl(parity.low64, 1));
  return bytes;
}

}  // namespace

Status Unreadable(const aof::Entry& entry) {
  return Error(Code::kFailed, "the command {} has options that keyferry does not know",
               DescribeCommand(entry.raw));
}

std::optional<FieldCommand> FieldCommand::Parse(resp::Args args, size_t first,
                                                size_t words_per_field) {
  const resp::Args rest = FromWord(args.subspan(first), "fields");
  const auto count = rest.size() > 2 ? ParseInt<uint32_t>(rest[1]) : std::nullopt;
  const size_t words = count.value_or(0) * words_per_field;
  if (words == 0 || 2 + words > rest.size()) return std::nullopt;
  return FieldCommand{args.subspan(first, args.size() - first - rest.size()),
                      rest.subspan(2, words), rest.subspan(2 + words)};
}

resp::Args FieldCommand::Option(std::string_view name) const {
  const resp::Args early = FromWord(before, name);
  return early.empty() ? FromWord(after, name) : early;
}

bool PlainForms::Covers(resp::Role role, resp::Args args) const {
  switch (role) {
    case resp::Role::kSet:
      return args.size() > 4 && std::ranges::any_of(args.subspan(3), IsValueCondition);
    case resp::Role::kAddEntry: {
      const auto [id, idempotency] = ReadEntryOptions(args);
      return !idempotency.empty() || !IdleLimit(args, id).empty();
    }
    case resp::Role::kTrimEntries:
      return !IdleLimit(args, args.size()).empty();
    case resp::Role::kSetFields: {
      // No older command writes a field and keeps its deadline.
      const auto command = FieldCommand::Parse(args, 2, 2);
      return !command || command->Option("keepttl").empty() || !HasFieldDeadlines(target_.version);
    }
    case resp::Role::kSetManyExpiring:
    case resp::Role::kDeleteIf:
    case resp::Role::kTakeFields:
      return true;
    default:
      return false;
  }
}

Status PlainForms::Restate(resp::Role role, const aof::Entry& entry, Batch& batch,
                           const Sink& sink) {
  const bool alone = !batch.in_transaction();
  if (alone) batch.BeginTransaction();
  Status status;
  if (role == resp::Role::kSet) {
    status = Set(entry, sink);
  } else if (role == resp::Role::kSetManyExpiring) {
    status = SetMany(entry, sink);
  } else if (role == resp::Role::kSetFields) {
    status = SetFields(entry, sink);
  } else if (role == resp::Role::kTakeFields) {
    status = TakeFields(entry, sink);
  } else if (role == resp::Role::kAddEntry) {
    status = AddEntry(entry, sink);
  } else if (role == resp::Role::kTrimEntries) {
    args_.assign(entry.args.begin(), entry.args.end());
    DropIdleLimit(args_.size());
    status = Emit(entry, sink);
  } else {
    args_.assign({"DEL", entry.args[1]});
    status = Emit(entry, sink);
  }
  if (alone) batch.EndTransaction();
  return status;
}

// SET key value IFEQ other [options]
Status PlainForms::Set(const aof::Entry& entry, const Sink& sink) {
  const auto deadline = DeadlineOptions(entry.args.subspan(3));
  if (!deadline) return Unreadable(entry);
  args_.assign({"SET", entry.args[1], entry.args[2]});
  args_.insert(args_.end(), deadline->begin(), deadline->end());
  return Emit(entry, sink);
}

// MSETEX count key value... [options]
Status PlainForms::SetMany(const aof::Entry& entry, const Sink& sink) {
  const resp::Args rest = entry.args.subspan(2);
  const size_t words = size_t{2} * ParseInt<uint32_t>(entry.args[1]).value_or(0);
  if (words == 0 || words > rest.size()) return Unreadable(entry);
  const auto deadline = DeadlineOptions(rest.subspan(words));
  if (!deadline) return Unreadable(entry);
  for (size_t i = 0; i < words; i += 2) {
    args_.assign({"SET", rest[i], rest[i + 1]});
    args_.insert(args_.end(), deadline->begin(), deadline->end());
    KF_TRY(Emit(entry, sink));
  }
  return {};
}

// HSETEX key [options] FIELDS count field value... [options]
Status PlainForms::SetFields(const aof::Entry& entry, const Sink& sink) {
  const auto command = FieldCommand::Parse(entry.args, 2, 2);
  if (!command) return Unreadable(entry);
  const resp::Args deadline = command->Option("pxat");
  const auto has = [&](std::string_view option) { return !command->Option(option).empty(); };
  if (deadline.size() == 1 || has("ex") || has("px") || has("exat")) return Unreadable(entry);
  args_.assign({"HSET", entry.args[1]});
  args_.insert(args_.end(), command->fields.begin(), command->fields.end());
  KF_TRY(Emit(entry, sink));
  if (deadline.empty()) return {};
  const resp::Decimal count(std::ssize(command->fields) / 2);
  args_.assign({"HPEXPIREAT", entry.args[1], deadline[1], "FIELDS", count});
  for (size_t i = 0; i < command->fields.size(); i += 2) args_.push_back(command->fields[i]);
  return Emit(entry, sink);
}

// HGETDEL key FIELDS count field...
Status PlainForms::TakeFields(const aof::Entry& entry, const Sink& sink) {
  const auto command = FieldCommand::Parse(entry.args, 2, 1);
  if (!command) return Unreadable(entry);
  args_.assign({"HDEL", entry.args[1]});
  args_.insert(args_.end(), command->fields.begin(), command->fields.end());
  return Emit(entry, sink);
}

// XADD with an idle LIMIT, or with IDMP or IDMPAUTO, which only a replica takes together with an
// id.
Status PlainForms::AddEntry(const aof::Entry& entry, const Sink& sink) {
  const resp::Args args = entry.args;
  const auto [id, idempotency] = ReadEntryOptions(args);
  // A duplicate is streamed too, with no id, though it has added nothing.
  if (args[id] == "*") return {};
  args_.assign(args.begin(), args.end());
  if (!idempotency.empty()) {
    const auto first = args_.begin() + (idempotency.data() - args.data());
    args_.erase(first, first + std::ssize(idempotency));
  }
  DropIdleLimit(id - idempotency.size());
  if (Covers(resp::Role::kAddEntry, args_)) return Unreadable(entry);
  KF_TRY(Emit(entry, sink));
  if (idempotency.empty()) return {};
  const std::string name =
      idempotency.size() > 2 ? std::string(idempotency[2]) : AutomaticName(args.subspan(id + 1));
  args_.assign({"XIDMPRECORD", args[1], idempotency[1], name, args[id]});
  return Emit(entry, sink);
}

void PlainForms::DropIdleLimit(size_t end) {
  for (resp::Args limit; !(limit = IdleLimit(args_, end)).empty(); end -= 2) {
    const auto first = args_.begin() + (limit.data() - args_.data());
    args_.erase(first, first + 2);
  }
}

Status PlainForms::Emit(const aof::Entry& original, const Sink& sink) {
  raw_.clear();
  resp::AppendCommand(raw_, args_);
  return sink({.args = args_, .raw = raw_, .db = original.db, .end = original.end});
}

}  // namespace keyferry::migrate
