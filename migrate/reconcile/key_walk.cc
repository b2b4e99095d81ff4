#include "migrate/reconcile/key_walk.h"

#include <atomic>
#include <set>
#include <string>

#include "migrate/apply/shards.h"

namespace keyferry::migrate {
namespace {

// Sorts the keys that only the target has into ours, which are checked, and others', which are
// left.
class StraySorter {
 public:
  StraySorter(net::Loop& loop, const Journal& journal, Shards& shards, Checker& checker,
              Ownership::Cause cause)
      : loop_(loop), journal_(journal), shards_(shards), checker_(checker), cause_(cause) {}

  // The database is the source's. Some keys are kept back until Finish.
  Status Add(KeyList strays);
  Status Finish();

  [[nodiscard]] uint64_t others() const { return others_; }

 private:
  Status Check(size_t source, Db db, std::span<const std::string> keys);

  net::Loop& loop_;
  const Journal& journal_;
  Shards& shards_;
  Checker& checker_;
  Ownership::Cause cause_;
  std::set<std::string> by_name_;
  uint64_t others_ = 0;
};

// Each lot of strays costs one pass over the names of our keys.
constexpr size_t kStraysPerPass = 50000;
constexpr size_t kKeysPerCheck = 1000;

Status StraySorter::Add(KeyList strays) {
  const Db target_db = journal_.selection.Mapped(strays.db);
  std::vector<std::string> ours;
  for (std::string& key : strays.keys) {
    KF_ASSIGN(const Owner owner, journal_.ownership.OwnerOf(target_db, key, cause_));
    if (owner == Owner::kOthers) ++others_;
    if (owner == Owner::kByName) by_name_.insert(QualifiedName(target_db, key));
    if (owner == Owner::kUs) ours.push_back(std::move(key));
  }
  KF_TRY(Check(0, strays.db, ours));
  return by_name_.size() < kStraysPerPass ? Status() : Finish();
}

Status StraySorter::Finish() {
  for (Shard* shard : shards_.all()) {
    if (by_name_.empty()) break;
    std::map<Db, std::vector<std::string>> ours;
    const Status listed = shard->state->ForEachOwnedKey(loop_, std::nullopt, [&](KeyList& list) {
      for (std::string& key : list.keys) {
        if (by_name_.erase(QualifiedName(journal_.selection.Mapped(list.db), key)) > 0) {
          ours[list.db].push_back(std::move(key));
        }
      }
      return Status();
    });
    // A shard that left in the middle of a snapshot will never have a whole one.
    const bool unfinished = shard->retired && listed.temporary();
    // Then a key's place tells whose it is, so what is left lies outside our databases.
    const bool by_place = !shard->state->record().lost_file.empty() && journal_.ownership.sole();
    if (!unfinished && !by_place) KF_TRY(listed);
    for (const auto& [db, keys] : ours) KF_TRY(Check(shard->source, db, keys));
  }
  others_ += std::exchange(by_name_, {}).size();
  return {};
}

Status StraySorter::Check(size_t source, Db db, std::span<const std::string> keys) {
  while (!keys.empty()) {
    const auto part = keys.first(std::min(kKeysPerCheck, keys.size()));
    KF_TRY(checker_.Check(source, {db, {part.begin(), part.end()}}));
    keys = keys.subspan(part.size());
  }
  return {};
}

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
