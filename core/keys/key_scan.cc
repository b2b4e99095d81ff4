#include "core/keys/key_scan.h"

#include <algorithm>
#include <cmath>
#include <set>

namespace keyferry {
namespace {

constexpr size_t kKeysPerStep = 1000;
// Bookkeeping keys are kept in a database that is otherwise empty, one for each shard.
constexpr uint64_t kMaxSpareDbKeys = 1024;

// A server before 2.8 can only list its keys all at once.
Status ListKeys(Node& node, Db db, const KeyListVisitor& visit) {
  KF_ASSIGN(Reply reply, node.Call({"KEYS", "*"}));
  for (size_t first = 0; first < reply.size(); first += kKeysPerStep) {
    KeyList list{db};
    for (size_t i = first; i < std::min(first + kKeysPerStep, reply.size()); ++i) {
      list.keys.emplace_back(reply[i].text());
    }
    KF_TRY(visit(list));
  }
  return {};
}

Status ScanDb(Node& node, Db db, const KeyListVisitor& visit, std::string_view type) {
  std::string cursor = "0";
  do {
    KF_TRY(node.Select(db));
    const resp::Decimal count(kKeysPerStep);
    const std::array<std::string_view, 6> args = {"SCAN", cursor, "COUNT", count, "TYPE", type};
    KF_ASSIGN(const Reply reply, node.Send(resp::Args(args).first(type.empty() ? 4 : 6)));
    if (reply.text().starts_with("ERR unknown command")) return ListKeys(node, db, visit);
    KF_TRY(reply.error().In("SCAN").In(node.name()));
    if (reply[1].type() != Reply::Type::kArray || reply[0].text().empty()) {
      return Error(Code::kFailed, "{}: its answer to SCAN is not a list of keys", node.name());
    }
    cursor = reply[0].text();
    KeyList list{db};
    list.keys.reserve(reply[1].size());
    for (const Reply& key : reply[1]) {
      if (auto name = key.text(); StripPrefix(node.key_prefix(), name))
        list.keys.emplace_back(name);
    }
    if (!list.keys.empty()) KF_TRY(visit(list));
  } while (cursor != "0");
  return {};
}

Result<KeyList> RandomKeys(Node& node, Db db, size_t count) {
  KF_TRY(node.Select(db));
  for (size_t i = 0; i < count; ++i) node.Queue({"RANDOMKEY"});
  std::set<std::string> keys;
  for (size_t i = 0; i < count; ++i) {
    KF_ASSIGN(const Reply key, node.Read());
    if (key.is_error()) return node.Fail(key.error().In("RANDOMKEY"));
    auto name = key.text();
    if (key.type() == Reply::Type::kBulk && StripPrefix(node.key_prefix(), name))
      keys.emplace(name);
  }
  return KeyList{db, {keys.begin(), keys.end()}};
}

}  // namespace

Status ScanKeys(Node& node, const KeyListVisitor& visit, std::string_view type) {
  KF_ASSIGN(const resp::Info keyspace, node.Info("keyspace"));
  for (const auto& [db, count] : keyspace.key_counts()) {
    KF_TRY(node.Select(db));
    KF_TRY(ScanDb(node, db, visit, type));
  }
  return {};
}

Status ScanKeys(RedisClient& servers, const KeyListVisitor& visit, std::string_view type) {
  // The visitor may have the layout read again.
  for (Node* master : std::vector(servers.masters())) KF_TRY(ScanKeys(*master, visit, type));
  return {};
}

Status SampleKeys(RedisClient& servers, uint64_t count, const KeyListVisitor& visit) {
  KF_ASSIGN(const auto totals, CountKeys(servers));
  uint64_t total = 0;
  for (const auto& [db, keys] : totals) total += keys;
  if (total <= count) return ScanKeys(servers, visit);
  const double share = static_cast<double>(count) / static_cast<double>(total);
  for (Node* master : std::vector(servers.masters())) {
    KF_ASSIGN(const auto counts, CountKeys(*master));
    for (const auto& [db, keys] : counts) {
      auto left = static_cast<size_t>(std::ceil(static_cast<double>(keys) * share));
      for (size_t step = 0; left > 0; left -= step) {
        step = std::min(left, kKeysPerStep);
        KF_ASSIGN(KeyList list, RandomKeys(*master, db, step));
        KF_TRY(visit(list));
      }
    }
  }
  return {};
}

Result<std::vector<std::string>> OwnKeysIn(Node& node, Db db, uint64_t count) {
  std::vector<std::string> names;
  if (count > kMaxSpareDbKeys) return names;
  KF_TRY(node.Select(db));
  // A pattern that matches nothing expires nothing. KEYS may be forbidden.
  KF_ASSIGN(const Reply own, node.CallIfAllowed({"KEYS", std::string(kOwnPrefix) + "*"}));
  for (const Reply& name : own) names.emplace_back(name.text());
  return names;
}

Result<std::map<Db, uint64_t>> CountKeys(Node& node, const std::map<Db, uint64_t>& own) {
  KF_ASSIGN(const resp::Info keyspace, node.Info("keyspace"));
  std::map<Db, uint64_t> counts = keyspace.key_counts();
  for (auto& [db, count] : counts) {
    KF_ASSIGN(const auto listed, OwnKeysIn(node, db, count));
    count -= std::min(count, std::max<uint64_t>(listed.size(), own.contains(db) ? own.at(db) : 0));
  }
  std::erase_if(counts, [](const auto& entry) { return entry.second == 0; });
  return counts;
}

Result<std::map<Db, uint64_t>> CountKeys(RedisClient& servers, const std::map<Db, uint64_t>& own) {
  std::vector<std::map<Db, uint64_t>> of_masters(servers.masters().size());
  KF_TRY(servers.ForEachMaster([&](Node& master, size_t i) -> Status {
    KF_ASSIGN(of_masters[i], CountKeys(master, own));
    return {};
  }));
  std::map<Db, uint64_t> total;
  for (const auto& counts : of_masters) {
    for (const auto& [db, count] : counts) total[db] += count;
  }
  return total;
}

Status UnlinkKeys(RedisClient& servers, const KeyList& list) {
  Requests deletes(list.db);
  for (const std::string& key : list.keys) deletes.Add(servers.Route(key), {"UNLINK", key});
  return servers.Run(deletes);
}

Result<std::vector<std::string>> FilterByExistence(RedisClient& servers, const KeyList& list,
                                                   bool existing) {
  if (list.keys.empty()) return std::vector<std::string>();
  Requests requests(list.db);
  if (!servers.cluster() && servers.version() >= resp::Version{3, 0, 3}) {
    // All or none is the usual answer, and one command gives it.
    std::string& out = requests.Open(Slot{});
    resp::AppendHeader(out, '*', static_cast<int64_t>(list.keys.size()) + 1);
    resp::AppendBulk(out, "EXISTS");
    for (const std::string& key : list.keys) resp::AppendBulk(out, key);
    KF_TRY(servers.Run(requests));
    const auto found = static_cast<size_t>(requests.reply(0).integer());
    if (found == 0 || found == list.keys.size()) {
      return (found > 0) == existing ? list.keys : std::vector<std::string>();
    }
    requests.Reset(list.db);
  }
  for (const std::string& key : list.keys) requests.Add(servers.Route(key), {"EXISTS", key});
  KF_TRY(servers.Run(requests));
  std::vector<std::string> chosen;
  for (size_t i = 0; i < list.keys.size(); ++i) {
    if ((requests.reply(i).integer() > 0) == existing) chosen.push_back(list.keys[i]);
  }
  return chosen;
}

}  // namespace keyferry
