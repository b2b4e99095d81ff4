#include "migrate/reconcile/key_walk.h"

#include <atomic>

#include "migrate/reconcile/strays.h"

namespace keyferry::migrate {

namespace {
// Each has connections and buffers of its own, and all share the one target.
constexpr size_t kMostMastersAtOnce = 8;
}  // namespace

Status KeyWalk::ForEachPart(const std::vector<WalkLimits>& parts,
                            const std::function<Status(Lane&)>& walk) {
  net::Loop& own_loop = sides_.target().loop();
  net::FanOut fan_out(own_loop, parts.size(), kMostMastersAtOnce);
  const Checker::Found found = [&](Db db, const std::string& key, const Mismatch& how,
                                   bool repaired) {
    if (plan_.found) fan_out.OnCaller([&] { plan_.found(db, key, how, repaired); });
  };
  const auto walk_part = [&](net::Loop& loop, size_t part) -> Status {
    KF_TRY(failure_.Get());
    std::optional<Deployments> copy;
    if (&loop != &own_loop) {
      KF_ASSIGN(copy, sides_.CopyOn(loop));
    }
    Deployments& sides = copy ? *copy : sides_;
    Lane lane{fan_out, sides, parts[part], found, plan_.make_checker(sides, found)};
    KF_TRY(walk(lane));
    return lane.checker->Finish();
  };
  return fan_out.Run([&](net::Loop& loop, size_t part) {
    const Status walked = walk_part(loop, part);
    return failure_.With([&](Status& first) { return first = first.ok() ? walked : first; });
  });
}

Status KeyWalk::InSteps(Lane& lane, KeyList& list, bool of_source, const KeyListVisitor& visit) {
  for (auto rest = std::span(list.keys); !rest.empty();) {
    KF_TRY(failure_.Get());
    const auto keys = rest.first(std::min(plan_.step, rest.size()));
    rest = rest.subspan(keys.size());
    KeyList part{list.db, {std::move_iterator(keys.begin()), std::move_iterator(keys.end())}};
    KF_TRY(visit(part));
    SteadyTime go_on;
    if (plan_.on_keys)
      lane.fan_out.OnCaller([&] { go_on = plan_.on_keys(keys.size(), of_source); });
    KF_TRY(lane.sides.target().loop().Sleep(Until(go_on)));
  }
  return {};
}

Status KeyWalk::CheckSources() {
  return ForEachPart(sides_.SplitSources(plan_.limits), [&](Lane& lane) {
    return lane.sides.WalkSources(lane.limits, [&](size_t source, KeyList& list) {
      return InSteps(lane, list, true,
                     [&](KeyList& part) { return lane.checker->Check(source, std::move(part)); });
    });
  });
}

Result<uint64_t> KeyWalk::CheckTarget(const Strays& strays) {
  std::atomic<uint64_t> left_alone = 0;
  KF_TRY(ForEachPart(sides_.SplitTarget(plan_.limits), [&](Lane& lane) -> Status {
    std::optional<StraySorter> sorter;
    if (strays.shards != nullptr)
      sorter.emplace(lane.sides.target().loop(), *strays.journal, *strays.shards, *lane.checker,
                     strays.cause);
    const Deployments::Visitor check = [&](size_t source, KeyList& list) {
      return lane.checker->Check(source, std::move(list));
    };
    const auto sort = [&](KeyList& part) -> Status {
      const bool spared = strays.spared_dbs.contains(part.db);
      KF_ASSIGN(KeyList found,
                lane.sides.Strays(std::move(part), strays.check_the_rest ? check : nullptr));
      if (sorter) return sorter->Add(std::move(found));
      if (!spared) return found.keys.empty() ? Status() : check(0, found);
      left_alone += found.keys.size();
      for (const std::string& key : found.keys)
        lane.found(found.db, key, {Mismatch::Kind::kExtra, "only on the target"}, false);
      return {};
    };
    KF_TRY(lane.sides.WalkTarget(lane.limits,
                                 [&](KeyList& list) { return InSteps(lane, list, false, sort); }));
    if (!sorter) return {};
    KF_TRY(sorter->Finish());
    left_alone += sorter->others();
    return {};
  }));
  return left_alone.load();
}

}  // namespace keyferry::migrate
