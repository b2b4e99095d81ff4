#include "core/keys/key_reader.h"

#include <algorithm>
#include <limits>
#include <numeric>

#include "core/base/text.h"

namespace keyferry {
namespace {

constexpr int kMaxRounds = 50;
// Short enough that a source does not notice the transaction.
constexpr size_t kKeysPerTransaction = 256;
constexpr size_t kDeadlinesPerTransaction = 1024;
constexpr uint64_t kGuessedElementBytes = 64;

// Before 7.0 a deadline is the time left plus the server's time, which is read before and after
// this many keys. They are read again if it has ticked meanwhile.
constexpr size_t kKeysBetweenTimes = 32;

void TakeDump(const Reply& reply, KeyState& state) {
  state.exists = reply.type() == Reply::Type::kBulk;
  state.dump = reply.text();
  state.spooled = reply.Spooled();
}

std::string_view LengthCommand(std::string_view type) {
  if (type == "string") return "STRLEN";
  if (type == "list") return "LLEN";
  if (type == "set") return "SCARD";
  if (type == "zset") return "ZCARD";
  return type == "hash" ? "HLEN" : "EXISTS";
}

}  // namespace

Result<OpenDump> OpenDump::Of(const KeyState& state) {
  OpenDump open{state.spooled ? std::make_unique<io::FileSlice>(*state.spooled) : nullptr};
  KF_ASSIGN(open.payload, open.spooled ? rdb::Payload::Open(*open.spooled, open.spooled->size())
                                       : rdb::Payload::Open(state.dump));
  return open;
}

void KeyReader::SpoolIn(io::FileSystem& files, const std::string& dir) {
  files_ = &files;
  spool_dir_ = dir;
}

Status KeyReader::Read(const KeyList& list, Parts parts) {
  rounds_.clear();
  last_probe_reply_.clear();
  states_.assign(list.keys.size(), {});
  if (servers_.proxy()) return ReadThroughProxy(list, parts);
  std::vector<size_t> pending(list.keys.size());
  std::iota(pending.begin(), pending.end(), 0);
  for (int round = 0; !pending.empty(); ++round) {
    if (round == kMaxRounds) {
      return Error(Code::kRetry, "the deadline of {} could not be read within one millisecond",
                   Quote(list.keys[pending.front()]));
    }
    KF_TRY(ReadRound(list, parts, pending));
  }
  return {};
}

Requests& KeyReader::NewRound(Db db) {
  Requests& requests = rounds_.emplace_back(db);
  if (files_ != nullptr) requests.replies().SpoolIn(*files_, spool_dir_);
  return requests;
}

// Deadlines come out late by up to the time that this takes.
Status KeyReader::ReadThroughProxy(const KeyList& list, Parts parts) {
  Requests& ttls = NewRound(list.db);
  for (const std::string& key : list.keys) ttls.Add(Slot{}, {"PTTL", key});
  KF_TRY(servers_.Run(ttls));
  const WallTime now = WallNow();
  Requests& dumps = NewRound(list.db);
  for (size_t i = 0; i < list.keys.size(); ++i) {
    const int64_t left =
        std::min(ttls.reply(i).integer(), std::numeric_limits<int64_t>::max() - ToUnixMs(now));
    states_[i] = {.exists = left != -2, .time = now};
    if (left >= 0) states_[i].deadline = now + Millis(left);
    if (parts == Parts::kValueAndDeadline) dumps.Add(Slot{}, {"DUMP", list.keys[i]});
  }
  KF_TRY(servers_.Run(dumps));
  for (size_t i = 0; i < dumps.size(); ++i) TakeDump(dumps.reply(i), states_[i]);
  return {};
}

Status HideIfExcluded(const Selection& selection, KeyState& state) {
  if (!selection.filters_types() || !state.exists || !state.has_value()) return {};
  KF_ASSIGN(const OpenDump dump, OpenDump::Of(state));
  if (selection.IncludesType(rdb::KindName(dump.payload->value().kind()))) return {};
  state.exists = false;
  state.deadline.reset();
  return {};
}

// Leaves in `pending` the keys whose deadline was read as the server's clock ticked.
Status KeyReader::ReadRound(const KeyList& list, Parts parts, std::vector<size_t>& pending) {
  Requests& requests = NewRound(list.db);
  // In a cluster, a transaction over several keys of a moving slot would be refused.
  size_t per_group = parts == Parts::kDeadline ? kDeadlinesPerTransaction : kKeysPerTransaction;
  if (servers_.cluster() || !in_transactions_) per_group = 1;
  if (together_) per_group = pending.size();
  std::vector<Group> groups;
  for (size_t first = 0; first < pending.size(); first += per_group) {
    groups.push_back(
        {std::span(pending).subspan(first, std::min(per_group, pending.size() - first))});
    Ask(requests, list, parts, groups.back());
  }
  KF_TRY(servers_.Exchange(requests));

  std::vector<size_t> inexact;
  std::vector<Reply> replies;
  for (const Group& group : groups) {
    replies.clear();
    const Reply first = requests.reply(group.first_request);
    if (!in_transactions_) {
      for (size_t i = 0; i < group.commands; ++i)
        replies.push_back(requests.reply(group.first_request + i));
    } else if (first.is_error()) {
      replies.push_back(first);
    } else {
      for (const Reply& reply : first) replies.push_back(reply);
    }
    const auto refusal = std::ranges::find_if(replies, &Reply::is_error);
    const std::string_view error = refusal != replies.end() ? refusal->text() : "";
    if (IsRedirection(error) && (prober_ != nullptr || !in_transactions_)) {
      // ASK says that the key is not here, though the slot still is.
      for (const size_t index : group.keys)
        states_[index] = {.elsewhere = in_transactions_ || error.starts_with("MOVED")};
      continue;
    }
    const Status taken =
        refusal == replies.end() ? Take(replies, parts, group, inexact) : refusal->error();
    if (taken.ok()) continue;
    return taken.In(in_transactions_ ? "reading keys from " + servers_.name()
                                     : fmt::format("key {} in db {}",
                                                   Quote(list.keys[group.keys.front()]), list.db));
  }
  if (!together_ || inexact.empty()) pending = std::move(inexact);
  return {};
}

void KeyReader::Ask(Requests& requests, const KeyList& list, Parts parts, Group& group) {
  const Slot slot = servers_.Route(list.keys[group.keys.front()]);
  group.first_request = requests.size();
  const auto add = [&](resp::ArgList args) {
    ++group.commands;
    if (in_transactions_) return requests.Extend(args);
    if (!servers_.cluster() || args.size() == 1) return requests.Add(slot, args);
    requests.Add(slot, {"ASKING"});
    requests.Extend(args);
  };
  if (in_transactions_) requests.Add(slot, {"MULTI"});
  for (const size_t index : group.keys) {
    if (parts == Parts::kValueAndDeadline) add({"DUMP", list.keys[index]});
  }
  for (size_t n = 0; n < group.keys.size(); ++n) {
    if (!HasExpireTime() && n % kKeysBetweenTimes == 0) add({"TIME"});
    add({HasExpireTime() ? "PEXPIRETIME" : "PTTL", list.keys[group.keys[n]]});
  }
  if (in_transactions_ || !HasExpireTime()) add({"TIME"});
  if (!in_transactions_) return;
  if (prober_ != nullptr) {
    group.probe = prober_->NewProbe();
    resp::AppendCommand(requests.Extend(), group.probe.views());
    ++group.commands;
  }
  requests.Extend({"EXEC"});
}

Status KeyReader::Take(std::span<const Reply> replies, Parts parts, const Group& group,
                       std::vector<size_t>& inexact) {
  if (replies.size() != group.commands)
    return Error(Code::kFailed, "its answer to EXEC has the wrong shape");
  const bool with_value = parts == Parts::kValueAndDeadline;
  auto next = [&, at = size_t{0}]() mutable -> const Reply& { return replies[at++]; };
  for (const size_t index : group.keys) {
    states_[index] = {};
    if (with_value) TakeDump(next(), states_[index]);
  }
  std::optional<WallTime> before = HasExpireTime() ? WallTime() : next().Time();
  std::vector<int64_t> lefts;
  for (auto rest = group.keys; !rest.empty(); rest = rest.subspan(lefts.size())) {
    lefts.resize(std::min(rest.size(), kKeysBetweenTimes));
    for (int64_t& left : lefts) left = next().integer();
    const auto after = HasExpireTime() ? WallTime() : next().Time();
    for (size_t n = 0; n < lefts.size(); ++n) {
      KeyState& state = states_[rest[n]];
      if (with_value && !state.exists) continue;
      if (!TakeDeadline(lefts[n], before == after ? before : std::nullopt, state))
        inexact.push_back(rest[n]);
    }
    before = after;
  }
  if (!in_transactions_) return {};
  const WallTime time = (HasExpireTime() ? next().Time() : before).value_or(WallTime());
  KF_ASSIGN(const StreamPoint point,
            prober_ != nullptr ? Resolve(group.probe, next().text()) : Result(StreamPoint()));
  for (const size_t index : group.keys) {
    states_[index].time = time;
    states_[index].point = point;
  }
  return {};
}

// `left` counts from `from`, if that is known. False if the key has to be read again.
bool KeyReader::TakeDeadline(int64_t left, std::optional<WallTime> from, KeyState& state) const {
  // Before 7.0 a key can expire between two commands of a transaction.
  if (left == -2) return !state.exists;
  state.exists = true;
  if (left < 0) return true;
  if (!from || (left == 0 && !HasExpireTime())) return false;
  state.deadline =
      *from + Millis(std::min(left, std::numeric_limits<int64_t>::max() - ToUnixMs(*from)));
  return true;
}

Result<StreamPoint> KeyReader::Resolve(const OffsetProbe& probe, std::string_view reply) {
  if (reply.empty() || reply != last_probe_reply_) {
    KF_ASSIGN(last_point_, prober_->Resolve(servers_.loop(), probe, reply));
    last_probe_reply_ = reply;
    from_replica_ = reply.find("role:slave") != std::string_view::npos;
  }
  return last_point_;
}

Result<std::vector<uint64_t>> EstimateSizes(RedisClient& servers, const KeyList& list) {
  const bool has_usage = servers.version() >= resp::Version{4, 0};
  Requests first(list.db);
  for (const std::string& key : list.keys) {
    if (has_usage) {
      first.Add(servers.Route(key), {"MEMORY", "USAGE", key});
    } else {
      first.Add(servers.Route(key), {"TYPE", key});
    }
  }
  KF_TRY(servers.Exchange(first));
  Requests lengths(list.db);
  for (size_t i = 0; !has_usage && i < list.keys.size(); ++i) {
    lengths.Add(servers.Route(list.keys[i]), {LengthCommand(first.reply(i).text()), list.keys[i]});
  }
  KF_TRY(servers.Exchange(lengths));

  std::vector<uint64_t> sizes(list.keys.size());
  for (size_t i = 0; i < sizes.size(); ++i) {
    const Reply reply = (has_usage ? first : lengths).reply(i);
    if (reply.integer() <= 0) continue;
    const bool in_bytes = has_usage || first.reply(i).text() == "string";
    sizes[i] = static_cast<uint64_t>(reply.integer()) * (in_bytes ? 1 : kGuessedElementBytes);
  }
  return sizes;
}

}  // namespace keyferry
