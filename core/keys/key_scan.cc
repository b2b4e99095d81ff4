#include "core/keys/key_scan.h"

#include <algorithm>
#include <cmath>
#include <set>

namespace keyferry {
namespace {

constexpr size_t kKeysPerStep = 1000;
constexpr size_t kKeysInFirstStep = 16;
// Bookkeeping keys are kept in a database that is otherwise empty, one for each shard.
constexpr uint64_t kMaxSpareDbKeys = 1024;
constexpr size_t kDbsPerLot = 32;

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
  size_t step = kKeysInFirstStep;
  do {
    KF_TRY(node.Select(db));
    const resp::Decimal count(static_cast<int64_t>(step));
    const std::array<std::string_view, 6> args = {"SCAN", cursor, "COUNT", count, "TYPE", type};
    KF_ASSIGN(const Reply reply, node.Send(resp::Args(args).first(type.empty() ? 4 : 6)));
    if (reply.text().starts_with("ERR unknown command")) return ListKeys(node, db, visit);
    KF_TRY(reply.error().In("SCAN").In(node.name()));
    if (reply[1].type() != Reply::Type::kArray || reply[0].text().empty()) {
      return Error(Code::kFailed, "{}: its answer to SCAN is not a list of keys", node.name());
    }
    cursor = reply[0].text();
    KeyList list{db};
    size_t bytes = 0;
    for (const Reply& key : reply[1]) {
      bytes += key.text().size();
      if (auto name = node.key_prefix().OnSource(key.text())) list.keys.push_back(std::move(*name));
    }
    step = std::clamp<size_t>(step * KeyList::kMostBytes / (bytes + 1), 1, kKeysPerStep);
    KF_TRY(VisitInParts(std::move(list), visit));
  } while (cursor != "0");
  return {};
}

// How many keys of keyferry's own each of those databases has, if it is small enough to list.
Result<std::map<Db, uint64_t>> CountOwnKeys(Node& node, const std::map<Db, uint64_t>& counts) {
  std::vector<Db> small;
  for (const auto& [db, count] : counts) {
    if (count <= kMaxSpareDbKeys) small.push_back(db);
  }
  std::map<Db, uint64_t> own;
  // Where there is only database 0, SELECT may be unknown.
  if (small.size() == 1) {
    KF_ASSIGN(const auto names, OwnKeysIn(node, small[0], 0));
    return std::map<Db, uint64_t>{{small[0], names.size()}};
  }
  for (auto rest = std::span(small); !rest.empty();) {
    const auto lot = rest.first(std::min(kDbsPerLot, rest.size()));
    rest = rest.subspan(lot.size());
    node.ForgetDb();
    for (const Db db : lot) {
      node.Queue({"SELECT", resp::Decimal(db)});
      node.Queue({"KEYS", std::string(kOwnPrefix) + "*"});
    }
    for (const Db db : lot) {
      KF_ASSIGN(const Reply selected, node.Read());
      KF_ASSIGN(const Reply names, node.Read());
      if (names.error().temporary()) return node.Fail(names.error().In("KEYS"));
      if (!selected.is_error()) own[db] = names.size();
    }
  }
  return own;
}

Result<KeyList> RandomKeys(Node& node, Db db, size_t count) {
  KF_TRY(node.Select(db));
  for (size_t i = 0; i < count; ++i) node.Queue({"RANDOMKEY"});
  std::set<std::string> keys;
  for (size_t i = 0; i < count; ++i) {
    KF_ASSIGN(const Reply key, node.Read());
    if (key.is_error()) return node.Fail(key.error().In("RANDOMKEY"));
    auto name = node.key_prefix().OnSource(key.text());
    if (key.type() == Reply::Type::kBulk && name) keys.insert(std::move(*name));
  }
  return KeyList{db, {keys.begin(), keys.end()}};
}

}  // namespace

Status VisitInParts(KeyList list, const KeyListVisitor& visit) {
  KeyList part{list.db};
  part.keys.reserve(list.keys.size());
  size_t bytes = 0;
  for (std::string& key : list.keys) {
    bytes += key.size();
    const bool last = &key == &list.keys.back();
    part.keys.push_back(std::move(key));
    if (bytes < KeyList::kMostBytes && !last) continue;
    KF_TRY(visit(part));
    part = {list.db};
    bytes = 0;
  }
  return {};
}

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
  KF_ASSIGN(auto listed, CountOwnKeys(node, counts));
  for (auto& [db, count] : counts)
    count -= std::min(count, std::max(listed[db], own.contains(db) ? own.at(db) : 0));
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
