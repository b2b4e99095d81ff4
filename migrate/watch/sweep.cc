#include "migrate/watch/sweep.h"

#include <map>
#include <set>

#include "migrate/replay/session.h"
#include "migrate/shards/barrier.h"
#include "migrate/verify/checker.h"

namespace keyferry::migrate {
namespace {

// Each lot of strays costs one pass over the names of our keys.
constexpr size_t kStraysPerPass = 50000;
constexpr size_t kKeysPerCheck = 1000;
constexpr Millis kCatchUpPatience = std::chrono::seconds(10);

class StrayRemover {
 public:
  StrayRemover(net::Loop& loop, const Selection& selection, Shards& shards, Checker& checker)
      : loop_(loop), selection_(selection), shards_(shards), checker_(checker) {}

  Status Add(const KeyList& strays) {
    for (const std::string& key : strays.keys)
      strays_.insert(QualifiedName(selection_.Mapped(strays.db), key));
    return strays_.size() < kStraysPerPass ? Status() : Finish();
  }

  Status Finish() {
    for (Shard* shard : shards_.all()) {
      if (strays_.empty()) break;
      std::map<Db, std::vector<std::string>> ours;
      const Status listed =
          shard->replayer->shard().ForEachOwnedKey(loop_, std::nullopt, [&](KeyList& list) {
            for (std::string& key : list.keys) {
              if (strays_.erase(QualifiedName(selection_.Mapped(list.db), key)) > 0) {
                ours[list.db].push_back(std::move(key));
              }
            }
            return Status();
          });
      // A shard that left in the middle of a snapshot will never have a whole one.
      if (!shard->retired || !listed.temporary()) KF_TRY(listed);
      for (const auto& [db, keys] : ours) {
        for (size_t first = 0; first < keys.size(); first += kKeysPerCheck) {
          const auto part =
              std::span(keys).subspan(first, std::min(kKeysPerCheck, keys.size() - first));
          KF_TRY(checker_.Check(shard->source, {db, {part.begin(), part.end()}}));
        }
      }
    }
    strays_.clear();
    return {};
  }

 private:
  net::Loop& loop_;
  const Selection& selection_;
  Shards& shards_;
  Checker& checker_;
  std::set<std::string> strays_;
};

}  // namespace

Status Sweep(net::Loop& loop, Shared& shared, Shards& shards, const SlotSet& slots) {
  const SteadyTime give_up = SteadyNow() + kCatchUpPatience;
  KF_TRY(ReachSource(loop, shared, shards, Upstream::kSource, give_up));
  KF_TRY(SettleDoubts(loop, shared, shards, give_up));
  std::set<size_t> sources;
  for (Shard* shard : shards.active()) {
    if (!sources.insert(shard->source).second) continue;
    KF_TRY(shard->replayer->mailbox().Run(
        loop, kCatchUpPatience, [](Session& session) { return session.source().CopyFunctions(); }));
  }
  KF_ASSIGN(Sides sides, Sides::Connect(loop, shared));
  const auto checker = MakeExactChecker(loop, sides, shards, Purpose::kSweep,
                                        [](Db, const std::string&, const Mismatch&, bool) {});
  const Sides::Visitor check = [&](size_t source, KeyList& list) {
    return checker->Check(source, std::move(list));
  };
  KF_TRY(sides.WalkSources({slots}, check));
  StrayRemover remover(loop, shared.selection, shards, *checker);
  KF_TRY(sides.WalkTarget({slots}, [&](KeyList& list) -> Status {
    // The walk of the sources does not meet a key that is created after it, and the stream has
    // built that on whatever the target had. So those that a source has are checked again.
    KF_ASSIGN(const KeyList strays, sides.Strays(std::move(list), check));
    return remover.Add(strays);
  }));
  return remover.Finish();
}

}  // namespace keyferry::migrate
