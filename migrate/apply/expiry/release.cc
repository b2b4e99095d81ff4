#include "migrate/apply/expiry/release.h"

#include <set>

#include "core/keys/key_scan.h"
#include "migrate/apply/expiry/stored_deadlines.h"

namespace keyferry::migrate {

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
