#include "migrate/keys/string_sieve.h"

#include "migrate/keys/holding.h"

namespace keyferry::migrate {
namespace {

constexpr int64_t kSievedStringBytes = 2 << 10;

// Gives, in one array: the keyspace, the values, each deadline if wanted, and the probe's reply.
Result<ReplyRef> ReadStrings(Servers& servers, Requests& requests, const KeyList& list,
                             bool deadlines, const std::vector<std::string>& probe) {
  requests.Add(Slot{}, {"MULTI"});
  requests.Extend({"INFO", "keyspace"});
  std::string& mget = requests.Extend();
  resp::AppendHeader(mget, '*', static_cast<int64_t>(list.keys.size()) + 1);
  resp::AppendBulk(mget, "MGET");
  for (const std::string& key : list.keys) resp::AppendBulk(mget, key);
  if (deadlines) {
    for (const std::string& key : list.keys) requests.Extend({"PEXPIRETIME", key});
  }
  if (!probe.empty()) {
    resp::AppendCommand(requests.Extend(),
                        std::vector<std::string_view>(probe.begin(), probe.end()));
  }
  requests.Extend({"EXEC"});
  KF_TRY(servers.Exchange(requests));
  return requests.reply(0);
}

bool HasDeadlines(ReplyRef keyspace, Db db) {
  return resp::Info(keyspace.text()).Item(fmt::format("db{}", db), "expires") != "0";
}

}  // namespace

Status StringSieve::Sift(Servers& source, const Servers& target, KeyList& list,
                         const KeyListVisitor& drop_same) {
  // MGET needs lone servers, and PEXPIRETIME came with 7.0.
  if (source.cluster() || target.cluster() ||
      std::min(source.version(), target.version()) < resp::Version{7, 0})
    return {};
  Requests lengths(list.db);
  for (const std::string& key : list.keys) lengths.Add(Slot{}, {"STRLEN", key});
  KF_TRY(source.Exchange(lengths));
  KeyList strings{list.db};
  std::vector<std::string> rest;
  for (size_t i = 0; i < list.keys.size(); ++i) {
    const ReplyRef length = lengths.reply(i);
    const bool small = !length.is_error() && length.number() <= kSievedStringBytes;
    (small ? strings.keys : rest).push_back(std::move(list.keys[i]));
  }
  if (!strings.keys.empty()) KF_TRY(drop_same(strings));
  list.keys = std::move(rest);
  list.keys.insert(list.keys.end(), strings.keys.begin(), strings.keys.end());
  return {};
}

Status StringSieve::DropSame(Servers& source, Servers& target, Db target_db, KeyList& list,
                             const std::vector<std::string>& probe, const Between& between) {
  const bool deadlines = with_deadlines_.contains(list.db);
  Requests source_requests(list.db);
  KF_ASSIGN(const ReplyRef ours, ReadStrings(source, source_requests, list, deadlines, probe));
  // A refusal is left for the usual way to report.
  if (ours.type() != ReplyRef::Type::kArray) return {};
  ReplyRef last = ours.First();
  for (int64_t i = 1; between && i < ours.number(); ++i) last = last.Next();
  if (between) KF_TRY(between(last.text()));
  Requests target_requests(target_db);
  KF_ASSIGN(const ReplyRef theirs, ReadStrings(target, target_requests, list, deadlines, {}));
  if (theirs.type() != ReplyRef::Type::kArray) return {};
  if (!deadlines &&
      (HasDeadlines(ours.First(), list.db) || HasDeadlines(theirs.First(), target_db))) {
    with_deadlines_.insert(list.db);
    return {};
  }

  ReplyRef our_value = ours.First().Next().First();
  ReplyRef their_value = theirs.First().Next().First();
  ReplyRef our_deadline = ours.First().Next().Next();
  ReplyRef their_deadline = theirs.First().Next().Next();
  const auto take = [](ReplyRef& reply) { return std::exchange(reply, reply.Next()); };
  const auto real = [&](ReplyRef& reply) {
    return kKeyBias.Real(FromUnixMs(take(reply).number()));
  };
  std::vector<std::string> rest;
  for (std::string& key : list.keys) {
    const ReplyRef a = take(our_value);
    const ReplyRef b = take(their_value);
    const bool same_deadline = !deadlines || real(our_deadline) == real(their_deadline);
    if (a.type() != ReplyRef::Type::kBulk || b.type() != a.type() || a.text() != b.text() ||
        !same_deadline) {
      rest.push_back(std::move(key));
    }
  }
  list.keys = std::move(rest);
  return {};
}

}  // namespace keyferry::migrate
