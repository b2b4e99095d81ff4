#include "migrate/reconcile/string_precheck.h"

#include "core/keys/held_deadlines.h"

namespace keyferry::migrate {
namespace {

constexpr int64_t kPrecheckedStringBytes = 2 << 10;
// Where few keys are small strings, the precheck only adds work, and errors to the servers' counts.
constexpr size_t kLeastSharePrechecked = 8;
constexpr int kListsPassedAfterMiss = 15;
// INFO keyspace spares a command for each key, but lists every database.
constexpr size_t kFewestWorthAnInfo = 512;

// For each key, enough of the value to tell whether it is small, and if wanted the deadline.
// Otherwise the keyspace comes last, to show that there are none.
void AskForStrings(const RedisClient& servers, const KeyList& list, bool deadlines,
                   Requests& requests) {
  std::string range;
  resp::AppendBulk(range, "0");
  resp::AppendBulk(range, resp::Decimal(kPrecheckedStringBytes));
  for (const std::string& key : list.keys) {
    const Slot slot = servers.Route(key);
    std::string& out = requests.Open(slot) += "*4\r\n$8\r\nGETRANGE\r\n";
    resp::AppendBulk(out, key);
    out += range;
    if (deadlines) requests.Add(slot, {"PEXPIRETIME", key});
  }
  if (!deadlines) requests.Add(Slot{}, {"INFO", "keyspace"});
}

Status ExchangeAtOnce(RedisClient& source, Requests& ours, RedisClient& target, Requests& theirs) {
  const auto exchange = [&]() -> Status {
    KF_TRY(target.Dispatch(theirs));
    KF_TRY(source.Exchange(ours));
    return target.Exchange(theirs);
  };
  Status exchanged = exchange();
  if (!exchanged.ok()) target.Disconnect();
  return exchanged;
}

bool MayHaveDeadlines(const Requests& answered) {
  const resp::Info keyspace(answered.reply(answered.size() - 1).text());
  return keyspace.Item(fmt::format("db{}", answered.db()), "expires") != "0";
}

// GETRANGE gives a missing key as empty.
bool IsSameSmallString(const Reply& ours, const Reply& theirs) {
  return ours.type() == Reply::Type::kBulk && theirs.type() == Reply::Type::kBulk &&
         ours.text_size() > 0 && ours.text_size() <= kPrecheckedStringBytes &&
         ours.text() == theirs.text();
}

bool IsSameDeadline(const Reply& ours, const Reply& theirs) {
  return ours.type() == Reply::Type::kInteger && theirs.type() == Reply::Type::kInteger &&
         kKeyBias.Real(FromUnixMs(ours.integer())) == kKeyBias.Real(FromUnixMs(theirs.integer()));
}

}  // namespace

bool StringPrecheck::WorthTrying(const RedisClient& source, const RedisClient& target) {
  // PEXPIRETIME came with 7.0.
  if (target.proxy() || std::min(source.version(), target.version()) < resp::Version{7, 0})
    return false;
  if (lists_to_pass_ == 0) return true;
  --lists_to_pass_;
  return false;
}

Result<std::vector<std::string>> StringPrecheck::RemoveEqual(RedisClient& source,
                                                             RedisClient& target, Db target_db,
                                                             KeyList& list) {
  std::vector<std::string> same;
  if (!WorthTrying(source, target)) return same;
  const bool deadlines = source.cluster() || target.cluster() ||
                         with_deadlines_.contains(list.db) || list.keys.size() < kFewestWorthAnInfo;
  ours_.Reset(list.db);
  theirs_.Reset(target_db);
  AskForStrings(source, list, deadlines, ours_);
  AskForStrings(target, list, deadlines, theirs_);
  KF_TRY(ExchangeAtOnce(source, ours_, target, theirs_));
  if (!deadlines && (MayHaveDeadlines(ours_) || MayHaveDeadlines(theirs_))) {
    with_deadlines_.insert(list.db);
    return same;
  }

  std::vector<std::string> rest;
  same.reserve(list.keys.size());
  size_t at = 0;
  for (std::string& key : list.keys) {
    const bool equal = IsSameSmallString(ours_.reply(at), theirs_.reply(at)) &&
                       (!deadlines || IsSameDeadline(ours_.reply(at + 1), theirs_.reply(at + 1)));
    (equal ? same : rest).push_back(std::move(key));
    at += deadlines ? 2 : 1;
  }
  if (same.size() < list.keys.size() / kLeastSharePrechecked)
    lists_to_pass_ = kListsPassedAfterMiss;
  list.keys = std::move(rest);
  return same;
}

}  // namespace keyferry::migrate
