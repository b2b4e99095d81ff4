#include "migrate/routing/key_scan.h"

#include <algorithm>
#include <cmath>
#include <set>

#include "migrate/routing/selection.h"

namespace keyferry::migrate {
namespace {

constexpr size_t kKeysPerStep = 1000;
// Bookkeeping keys are kept in a database that is otherwise empty, one for each shard.
constexpr uint64_t kMaxSpareDbKeys = 1024;

// A server before 2.8 can only list its keys all at once.
Status ListKeys(Node& node, Db db, const KeyListVisitor& visit) {
  KF_ASSIGN(net::Reply reply, node.Call({"KEYS", "*"}));
  for (size_t first = 0; first < reply.elements.size(); first += kKeysPerStep) {
    KeyList list{db};
    for (size_t i = first; i < std::min(first + kKeysPerStep, reply.elements.size()); ++i) {
      list.keys.push_back(std::move(reply.elements[i].text));
    }
    KF_TRY(visit(list));
  }
  return {};
}

Status ScanDb(Node& node, Db db, const KeyListVisitor& visit, std::string_view type) {
  std::string cursor = "0";
  Replies replies;
  std::string request;
  do {
    KF_TRY(node.Select(db));
    request.clear();
    const resp::Decimal count(kKeysPerStep);
    const std::array<std::string_view, 6> args = {"SCAN", cursor, "COUNT", count, "TYPE", type};
    resp::AppendCommand(request, resp::Args(args).first(type.empty() ? 4 : 6));
    node.stream().Send(request);
    replies.Clear();
    if (const auto read = replies.Read(node.stream(), node.timeout()); !read.ok()) {
      return node.Fail(read.status());
    }
    const ReplyRef reply(replies, 0);
    if (reply.text().starts_with("ERR unknown command")) return ListKeys(node, db, visit);
    if (reply.is_error()) return net::ServerError(reply.text()).In("SCAN").In(node.name());
    const ReplyRef keys = reply.First().Next();
    if (keys.type() != ReplyRef::Type::kArray) {
      return Error(Code::kFailed, "{}: its answer to SCAN is not a list of keys", node.name());
    }
    cursor = reply.First().text();
    KeyList list{db};
    list.keys.reserve(keys.number());
    ReplyRef key = keys.First();
    for (int64_t i = 0; i < keys.number(); ++i, key = key.Next()) {
      if (auto name = key.text(); StripPrefix(node.key_prefix(), name))
        list.keys.emplace_back(name);
    }
    if (!list.keys.empty()) KF_TRY(visit(list));
  } while (cursor != "0");
  return {};
}

Result<KeyList> RandomKeys(Node& node, Db db, size_t count) {
  KF_TRY(node.Select(db));
  std::string requests;
  for (size_t i = 0; i < count; ++i) resp::AppendCommand(requests, {"RANDOMKEY"});
  node.stream().Send(requests);
  Replies replies;
  std::set<std::string> keys;
  for (size_t i = 0; i < count; ++i) {
    const auto read = replies.Read(node.stream(), node.timeout());
    if (!read.ok()) return node.Fail(read.status());
    const ReplyRef key(replies, *read);
    if (key.is_error()) return node.Fail(net::ServerError(key.text()).In("RANDOMKEY"));
    auto name = key.text();
    if (key.type() == ReplyRef::Type::kBulk && StripPrefix(node.key_prefix(), name))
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

Status ScanKeys(Servers& servers, const KeyListVisitor& visit, std::string_view type) {
  // The visitor may have the layout read again.
  for (Node* master : std::vector(servers.masters())) KF_TRY(ScanKeys(*master, visit, type));
  return {};
}

Status SampleKeys(Servers& servers, uint64_t count, const KeyListVisitor& visit) {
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
  auto own = node.Call({"KEYS", std::string(kOwnPrefix) + "*"});
  if (!node.connected()) return own.status();
  if (!own.ok()) return names;
  for (net::Reply& name : own->elements) names.push_back(std::move(name.text));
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

Result<std::map<Db, uint64_t>> CountKeys(Servers& servers, const std::map<Db, uint64_t>& own) {
  std::map<Db, uint64_t> total;
  for (Node* master : servers.masters()) {
    KF_ASSIGN(const auto counts, CountKeys(*master, own));
    for (const auto& [db, count] : counts) total[db] += count;
  }
  return total;
}

Result<std::vector<std::string>> FilterByExistence(Servers& servers, const KeyList& list,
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
    const auto found = static_cast<size_t>(requests.reply(0).number());
    if (found == 0 || found == list.keys.size()) {
      return (found > 0) == existing ? list.keys : std::vector<std::string>();
    }
    requests.Reset(list.db);
  }
  for (const std::string& key : list.keys) requests.Add(servers.Route(key), {"EXISTS", key});
  KF_TRY(servers.Run(requests));
  std::vector<std::string> chosen;
  for (size_t i = 0; i < list.keys.size(); ++i) {
    if ((requests.reply(i).number() > 0) == existing) chosen.push_back(list.keys[i]);
  }
  return chosen;
}

}  // namespace keyferry::migrate
