#include "migrate/reconcile/deployments.h"

#include <set>

#include "core/base/text.h"

namespace keyferry::migrate {
namespace {

constexpr size_t kClashesNamed = 5;

Status DropExcludedTypes(RedisClient& servers, const Selection& selection, KeyList& list) {
  Requests types(list.db);
  for (const std::string& key : list.keys) types.Add(servers.Route(key), {"TYPE", key});
  KF_TRY(servers.Run(types));
  std::vector<std::string> kept;
  for (size_t i = 0; i < types.size(); ++i) {
    const std::string_view type = types.reply(i).text();
    if (type != "none" && selection.IncludesType(type)) kept.push_back(std::move(list.keys[i]));
  }
  list.keys = std::move(kept);
  return {};
}

}  // namespace

Result<Deployments> Deployments::Connect(net::Loop& loop, const Endpoints& endpoints,
                                         const Selection& selection) {
  Deployments sides(endpoints, selection);
  for (size_t i = 0; i < endpoints.sources.size(); ++i) {
    KF_ASSIGN(sides.sources_.emplace_back(), endpoints.ConnectSource(loop, i));
  }
  KF_ASSIGN(sides.target_, endpoints.ConnectTarget(loop));
  return sides;
}

Status Deployments::Walk(RedisClient& servers, const WalkLimits& limits,
                         const KeyListVisitor& visit) {
  const bool every_slot = limits.slots.all();
  const auto select = [&](KeyList& list) {
    std::erase_if(list.keys, [&](const std::string& key) {
      return !selection_->Includes(key) || (!every_slot && !limits.slots[Index(SlotOf(key))]);
    });
    if (selection_->filters_types()) KF_TRY(DropExcludedTypes(servers, *selection_, list));
    return list.keys.empty() ? Status() : visit(list);
  };
  if (limits.sample) return SampleKeys(servers, *limits.sample, select);
  if (limits.master) return ScanKeys(servers.NodeAt(*limits.master), select);
  for (const WalkLimits& part : SplitByMaster(servers, limits)) KF_TRY(Walk(servers, part, visit));
  return {};
}

std::vector<WalkLimits> Deployments::SplitByMaster(RedisClient& servers,
                                                   const WalkLimits& limits) const {
  if (limits.sample) return {limits};
  std::vector<WalkLimits> parts;
  for (const ShardLayout& shard : servers.topology().shards) {
    // A prefix moves keys to other slots.
    if (servers.AnyMaster().key_prefix().empty() &&
        (shard.slots & limits.slots & selection_->slots()).none())
      continue;
    parts.emplace_back(limits).master = shard.master;
  }
  return parts;
}

std::vector<WalkLimits> Deployments::SplitSources(const WalkLimits& limits) {
  std::vector<WalkLimits> parts;
  for (size_t i = 0; i < sources_.size(); ++i) {
    for (const WalkLimits& part : SplitByMaster(*sources_[i], limits))
      parts.emplace_back(part).source = i;
  }
  return parts;
}

Status Deployments::WalkSources(const WalkLimits& limits, const Visitor& visit) {
  for (size_t i = 0; i < sources_.size(); ++i) {
    if (i != limits.source.value_or(i)) continue;
    KF_TRY(Walk(*sources_[i], limits, [&](KeyList& list) {
      return selection_->TargetDb(list.db) ? visit(i, list) : Status();
    }));
  }
  return {};
}

Status Deployments::WalkTarget(const WalkLimits& limits, const KeyListVisitor& visit) {
  return Walk(*target_, limits, [&](KeyList& list) {
    std::erase_if(list.keys, [](const std::string& key) { return key.starts_with(kOwnPrefix); });
    return list.keys.empty() || selection_->SourceDbs(list.db).empty() ? Status() : visit(list);
  });
}

Result<std::vector<std::string>> Deployments::Filter(size_t source, const KeyList& list,
                                                     bool existing) {
  RedisClient& servers = *sources_[source];
  const Status selected = list.db == 0 ? Status() : servers.AnyMaster().Select(list.db);
  // The source has no such database, and so none of the keys.
  if (selected.Is(Code::kFailed)) return existing ? std::vector<std::string>() : list.keys;
  return FilterByExistence(servers, list, existing);
}

Result<KeyList> Deployments::Strays(KeyList on_target, const Visitor& on_source) {
  const std::vector<Db> dbs = selection_->SourceDbs(on_target.db);
  for (size_t source = 0; source < sources_.size(); ++source) {
    for (const Db db : dbs) {
      on_target.db = db;
      KF_ASSIGN(auto absent, Filter(source, on_target, false));
      KeyList present{db, std::exchange(on_target.keys, std::move(absent))};
      if (!on_source) continue;
      const std::set<std::string_view> strays(on_target.keys.begin(), on_target.keys.end());
      std::erase_if(present.keys, [&](const std::string& key) { return strays.contains(key); });
      if (!present.keys.empty()) KF_TRY(on_source(source, present));
    }
  }
  on_target.db = dbs.front();
  return on_target;
}

Result<bool> Deployments::Merges() {
  std::set<Db> fed;
  for (const auto& source : sources_) {
    KF_ASSIGN(const auto counts, CountKeys(*source));
    for (const auto& [db, count] : counts) {
      const auto mapped = selection_->TargetDb(db);
      if (mapped && !fed.insert(*mapped).second) return true;
    }
  }
  return false;
}

Result<std::vector<std::string>> Deployments::FindClashes() {
  std::vector<std::string> clashes;
  const Status walked = WalkSources({}, [&](size_t source, KeyList& list) -> Status {
    const Db own_db = list.db;
    for (size_t other = source; other < sources_.size(); ++other) {
      for (const Db db : selection_->SourceDbs(selection_->Mapped(own_db))) {
        if (other == source && db <= own_db) continue;
        list.db = db;
        KF_ASSIGN(const auto shared, Filter(other, list, true));
        for (const std::string& key : shared) {
          clashes.push_back(fmt::format("{} is in db {} of {} and in db {} of {}", Quote(key),
                                        own_db, sources_[source]->name(), db,
                                        sources_[other]->name()));
          if (clashes.size() == kClashesNamed) return Error(Code::kGone, "enough");
        }
      }
    }
    return {};
  });
  if (clashes.size() < kClashesNamed) KF_TRY(walked);
  return clashes;
}

}  // namespace keyferry::migrate
