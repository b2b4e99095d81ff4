#include "migrate/keys/key_reader.h"

#include <limits>
#include <numeric>

#include "proxy/base/text.h"

namespace keyferry::migrate {
namespace {

constexpr int kMaxRounds = 20;
// Short enough that a source does not notice the transaction.
constexpr size_t kKeysPerTransaction = 256;
constexpr uint64_t kGuessedElementBytes = 64;

std::optional<WallTime> TimeOf(ReplyRef reply) {
  return ParseTime(reply.First().text(), reply.First().Next().text());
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
  OpenDump open{state.dump->Spooled()};
  KF_ASSIGN(open.payload, open.spooled ? rdb::Payload::Open(*open.spooled, state.dump->number())
                                       : rdb::Payload::Open(state.dump->text()));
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
        std::min(ttls.reply(i).number(), std::numeric_limits<int64_t>::max() - ToUnixMs(now));
    states_[i] = {.exists = left != -2, .time = now};
    if (left >= 0) states_[i].deadline = now + Millis(left);
    if (parts == Parts::kValueAndDeadline) dumps.Add(Slot{}, {"DUMP", list.keys[i]});
  }
  KF_TRY(servers_.Run(dumps));
  for (size_t i = 0; i < dumps.size(); ++i) {
    states_[i].dump = dumps.reply(i);
    states_[i].exists = dumps.reply(i).type() == ReplyRef::Type::kBulk;
  }
  return {};
}

Status KeyReader::HideExcludedTypes(const Selection& selection) {
  if (!selection.filters_types()) return {};
  for (KeyState& state : states_) {
    if (!state.exists || !state.dump) continue;
    KF_ASSIGN(const OpenDump dump, OpenDump::Of(state));
    if (selection.IncludesType(rdb::KindName(dump.payload->value().kind()))) continue;
    state.exists = false;
    state.deadline.reset();
  }
  return {};
}

// Leaves in `pending` the keys whose deadline was read as the server's clock ticked.
Status KeyReader::ReadRound(const KeyList& list, Parts parts, std::vector<size_t>& pending) {
  Requests& requests = NewRound(list.db);
  // In a cluster, a transaction over several keys of a moving slot would be refused.
  const size_t per_group = servers_.cluster() ? 1 : kKeysPerTransaction;
  std::vector<Group> groups;
  for (size_t first = 0; first < pending.size(); first += per_group) {
    groups.push_back(
        {std::span(pending).subspan(first, std::min(per_group, pending.size() - first))});
    Ask(requests, list, parts, groups.back());
  }
  KF_TRY(servers_.Exchange(requests));

  std::vector<size_t> inexact;
  for (size_t i = 0; i < groups.size(); ++i) {
    const ReplyRef reply = requests.reply(i);
    if (feed_ != nullptr && reply.is_error() && IsRedirection(reply.text())) {
      states_[groups[i].keys.front()].elsewhere = true;
      continue;
    }
    const Status taken =
        reply.is_error() ? net::ServerError(reply.text()) : Take(reply, parts, groups[i], inexact);
    KF_TRY(taken.In(fmt::format("reading keys from {}", servers_.name())));
  }
  pending = std::move(inexact);
  return {};
}

void KeyReader::Ask(Requests& requests, const KeyList& list, Parts parts, Group& group) {
  requests.Add(servers_.Route(list.keys[group.keys.front()]), {"MULTI"});
  for (const size_t index : group.keys) {
    const std::string& key = list.keys[index];
    if (parts == Parts::kValueAndDeadline) requests.Extend({"DUMP", key});
    if (HasExpireTime()) {
      requests.Extend({"PEXPIRETIME", key});
    } else {
      requests.Extend({"TIME"});
      requests.Extend({"PTTL", key});
      requests.Extend({"TIME"});
    }
  }
  requests.Extend({"TIME"});
  if (feed_ != nullptr) {
    group.probe = feed_->NewProbe();
    const std::vector<std::string_view> args(group.probe.args.begin(), group.probe.args.end());
    resp::AppendCommand(requests.Extend(), args);
  }
  requests.Extend({"EXEC"});
}

Status KeyReader::Take(ReplyRef reply, Parts parts, const Group& group,
                       std::vector<size_t>& inexact) {
  const bool with_value = parts == Parts::kValueAndDeadline;
  const size_t expected = group.keys.size() * ((with_value ? 1 : 0) + (HasExpireTime() ? 1 : 3)) +
                          (feed_ != nullptr ? 2 : 1);
  if (reply.type() != ReplyRef::Type::kArray || reply.number() != static_cast<int64_t>(expected)) {
    return Error(Code::kFailed, "its answer to EXEC has the wrong shape");
  }
  Status refused;
  ReplyRef cursor = reply.First();
  const auto next = [&] {
    if (cursor.is_error()) refused = net::ServerError(cursor.text());
    return std::exchange(cursor, cursor.Next());
  };
  for (const size_t index : group.keys) {
    KeyState& state = states_[index] = {};
    if (with_value) state.dump = next();
    const auto before = HasExpireTime() ? WallTime() : TimeOf(next());
    const int64_t left = next().number();
    const auto after = HasExpireTime() ? WallTime() : TimeOf(next());
    // Before 7.0 a key can expire between two commands of a transaction.
    const bool dumped = with_value && state.dump->type() == ReplyRef::Type::kBulk;
    const bool vanished = dumped && left == -2;
    state.exists = with_value ? dumped : left != -2;
    if (vanished ||
        (left >= 0 && (!before || before != after || (left == 0 && !HasExpireTime())))) {
      inexact.push_back(index);
    } else if (left >= 0) {
      const int64_t most = std::numeric_limits<int64_t>::max() - ToUnixMs(*before);
      state.deadline = *before + Millis(std::min(left, most));
    }
  }
  const WallTime time = TimeOf(next()).value_or(WallTime());
  const std::string_view probe_reply = feed_ != nullptr ? next().text() : "";
  KF_TRY(refused);
  KF_ASSIGN(const StreamPoint point,
            feed_ != nullptr ? Resolve(group.probe, probe_reply) : Result(StreamPoint()));
  for (const size_t index : group.keys) {
    states_[index].time = time;
    states_[index].point = point;
  }
  return {};
}

Result<StreamPoint> KeyReader::Resolve(const link::OffsetProbe& probe, std::string_view reply) {
  if (reply.empty() || reply != last_probe_reply_) {
    KF_ASSIGN(last_point_, feed_->Resolve(servers_.loop(), probe, reply));
    last_probe_reply_ = reply;
    from_replica_ = reply.find("role:slave") != std::string_view::npos;
  }
  return last_point_;
}

Result<std::vector<uint64_t>> EstimateSizes(Servers& servers, const KeyList& list) {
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
    const ReplyRef reply = (has_usage ? first : lengths).reply(i);
    if (reply.type() != ReplyRef::Type::kInteger || reply.number() < 0) continue;
    const bool in_bytes = has_usage || first.reply(i).text() == "string";
    sizes[i] = static_cast<uint64_t>(reply.number()) * (in_bytes ? 1 : kGuessedElementBytes);
  }
  return sizes;
}

}  // namespace keyferry::migrate
