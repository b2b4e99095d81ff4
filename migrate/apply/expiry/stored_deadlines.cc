#include "migrate/apply/expiry/stored_deadlines.h"

#include <array>
#include <set>

#include "core/keys/key_reader.h"

namespace keyferry::migrate {
namespace {

Status VisitLaterPages(RedisClient& servers, Db db, const Expiring& hash, std::string cursor,
                       const FieldVisitor& visit) {
  while (cursor != "0" && !cursor.empty()) {
    const std::array<std::string_view, 6> next = {"HSCAN", hash.key, cursor,
                                                  "COUNT", "1000",   "NOVALUES"};
    KF_ASSIGN(const Reply page, servers.Call(db, hash.key, next));
    std::vector<Expiring> fields;
    fields.reserve(page[1].size());
    for (const Reply& name : page[1]) fields.push_back({hash.db, hash.key, name.text()});
    KF_TRY(visit(fields));
    cursor = page[0].text();
  }
  return {};
}

}  // namespace

Result<std::vector<std::optional<Deadline>>> ReadStored(RedisClient& servers, Db db,
                                                        const std::vector<Expiring>& items) {
  std::vector<std::optional<Deadline>> stored(items.size());
  if (servers.version() < resp::Version{7, 0}) {
    KeyList list{db};
    for (const Expiring& item : items) list.keys.emplace_back(item.key);
    KeyReader reader(servers);
    KF_TRY(reader.Read(list, KeyReader::Parts::kDeadline));
    for (size_t i = 0; i < items.size(); ++i) stored[i] = reader.state(i).deadline;
    return stored;
  }
  Requests requests(db);
  for (const Expiring& item : items) {
    if (item.field) {
      requests.Add(servers.Route(item.key), {"HPEXPIRETIME", item.key, "FIELDS", "1", *item.field});
    } else {
      requests.Add(servers.Route(item.key), {"PEXPIRETIME", item.key});
    }
  }
  KF_TRY(servers.Exchange(requests));
  for (size_t i = 0; i < items.size(); ++i) {
    Reply reply = requests.reply(i);
    // The key may no longer be a hash.
    if (reply.text().starts_with("WRONGTYPE")) continue;
    if (reply.is_error()) return requests.ErrorOf(i);
    if (reply.size() > 0) reply = reply[0];
    if (reply.type() == Reply::Type::kInteger && reply.integer() >= 0) {
      stored[i] = FromUnixMs(reply.integer());
    }
  }
  return stored;
}

bool FoundByExpire(Reply reply) {
  if (reply.size() > 0) reply = reply[0];
  return reply.type() == Reply::Type::kInteger && reply.integer() > 0;
}

Status ForEachField(RedisClient& servers, Db db, const std::vector<Expiring>& keys,
                    const FieldVisitor& visit) {
  if (!HasFieldDeadlines(servers.version())) return {};
  // Most hashes fit one page, and those pages are asked for and visited together.
  Requests pages(db);
  for (const Expiring& key : keys) {
    pages.Add(servers.Route(key.key), {"HSCAN", key.key, "0", "COUNT", "16", "NOVALUES"});
  }
  KF_TRY(servers.Exchange(pages));
  std::vector<Expiring> fields;
  for (size_t i = 0; i < keys.size(); ++i) {
    const Reply page = pages.reply(i);
    if (page.text().starts_with("WRONGTYPE")) continue;
    if (page.is_error()) return pages.ErrorOf(i);
    for (const Reply& name : page[1]) fields.push_back({keys[i].db, keys[i].key, name.text()});
    KF_TRY(VisitLaterPages(servers, db, keys[i], std::string(page[0].text()), visit));
  }
  return fields.empty() ? Status() : visit(fields);
}

Status ReleaseItems(RedisClient& target, Db db, const std::vector<Expiring>& items,
                    const ReleasePlan& plan, ReleaseCounts& counts) {
  KF_ASSIGN(const auto stored, ReadStored(target, db, items));
  Requests releases(db);
  std::set<std::pair<std::string_view, std::optional<std::string_view>>> seen;
  for (size_t i = 0; i < items.size(); ++i) {
    const Expiring& item = items[i];
    if (!stored[i] || !item.bias().IsHeld(*stored[i])) continue;
    if (!seen.emplace(item.key, item.field).second) continue;
    const Deadline real = item.bias().Real(*stored[i]);
    KF_ASSIGN(const bool chosen, plan.choose ? plan.choose(item, real) : Result<bool>(true));
    if (!chosen) continue;
    AppendExpire(releases.Open(target.Route(item.key)), item, real);
    ++counts.released;
    if (real <= plan.now) ++counts.expired;
  }
  if (plan.prepare) KF_TRY(plan.prepare());
  return target.Run(releases);
}

Status ReleaseKeys(RedisClient& target, const KeyList& list, ReleaseCounts& counts) {
  if (list.keys.empty()) return {};
  std::vector<Expiring> keys;
  keys.reserve(list.keys.size());
  for (const std::string& key : list.keys) keys.push_back({list.db, key});
  ReleasePlan plan;
  KF_ASSIGN(plan.now, target.AnyMaster().Time());
  const auto release = [&](const std::vector<Expiring>& items) {
    return ReleaseItems(target, list.db, items, plan, counts);
  };
  KF_TRY(ForEachField(target, list.db, keys, release));
  return release(keys);
}

Result<ReleaseCounts> ReleaseByScan(RedisClient& target, const KeyFilter& is_ours) {
  ReleaseCounts counts;
  KF_TRY(ScanKeys(target, [&](KeyList& list) -> Status {
    KeyList ours{list.db};
    for (std::string& key : list.keys) {
      KF_ASSIGN(const bool chosen, is_ours(list.db, key));
      if (chosen) ours.keys.push_back(std::move(key));
    }
    return ReleaseKeys(target, ours, counts);
  }));
  return counts;
}

}  // namespace keyferry::migrate
