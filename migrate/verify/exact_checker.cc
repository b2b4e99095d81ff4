#include <algorithm>

#include "migrate/replay/session.h"
#include "migrate/verify/checker.h"
#include "proxy/base/backoff.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kJobPatience = std::chrono::seconds(2);
// For a failover, a reconnect or a burst of writes to pass.
constexpr Millis kPatience = std::chrono::seconds(30);

// Whether the stream between the two points may have changed the key.
Result<bool> WrittenBetween(aof::Store& store, StreamPoint from, StreamPoint to,
                            std::string_view key) {
  if (from.epoch != to.epoch) return true;
  auto cursor = store.OpenCursor(from);
  while (cursor.ok() && (*cursor)->offset() < to.offset) {
    const auto entry = (*cursor)->Next();
    if (!entry.ok() || *entry == nullptr) return true;
    const resp::Args args = (*entry)->args;
    const resp::CommandSpec* spec = args.empty() ? nullptr : resp::FindCommand(args[0]);
    const resp::Role role = spec != nullptr ? spec->role : resp::Role::kWrite;
    if (role == resp::Role::kFlushAll || role == resp::Role::kFlushDb ||
        role == resp::Role::kSwapDb || role == resp::Role::kEval || role == resp::Role::kEvalSha ||
        std::ranges::find(args, key) != args.end()) {
      return true;
    }
  }
  return !cursor.ok();
}

class ExactChecker final : public Checker {
 public:
  ExactChecker(net::Loop& loop, Sides& sides, Shards& shards, Purpose purpose, Found found)
      : loop_(loop), sides_(sides), shards_(shards), purpose_(purpose), found_(std::move(found)) {}

  Status Check(size_t source, KeyList list) override {
    const SteadyTime give_up = SteadyNow() + kPatience;
    Backoff backoff(Millis(10), Millis(500));
    for (;;) {
      Status checked = CheckOnce(source, list);
      if (!checked.temporary() || SteadyNow() > give_up) return checked;
      KF_TRY(loop_.Sleep(backoff.Next()));
    }
  }

 private:
  Status CheckOnce(size_t source, const KeyList& list) {
    KF_ASSIGN(auto parts, shards_.ByOwner(source, list));
    for (auto& [shard, keys] : parts) {
      // A sweep has to see each key's deadline.
      if (purpose_ != Purpose::kSweep) KF_TRY(Sift(*shard, keys));
      KF_ASSIGN(const Portions portions, Apportion(sides_.source(source), std::move(keys)));
      for (const KeyList& portion : portions.small) KF_TRY(AtOffset(*shard, portion, {}));
      for (const std::string& key : portions.large) KF_TRY(CheckLarge(*shard, list.db, key));
    }
    return {};
  }

  Status Sift(Shard& shard, KeyList& list) {
    return StringSieve::Sift(
        sides_.source(shard.source), sides_.target(), list, [&](KeyList& strings) {
          return shard.replayer->mailbox().Run(loop_, kJobPatience, [&](Session& session) {
            return session.repairer().DropSame(sieve_, strings);
          });
        });
  }

  Status AtOffset(Shard& shard, const KeyList& list, CheckPlan plan) {
    std::vector<std::pair<std::string, Mismatch>> mismatches;
    plan.repair = purpose_ != Purpose::kVerify;
    plan.reindex = purpose_ == Purpose::kSweep;
    plan.on_mismatch = [&](const std::string& key, const Mismatch& mismatch) {
      mismatches.emplace_back(key, mismatch);
    };
    Status checked = shard.replayer->mailbox().Run(loop_, kJobPatience, [&](Session& session) {
      KF_TRY(session.GuardDeadlines());
      // Any key would pass for one of those, and be repaired without a word.
      if (session.shard().doubts.spilled()) return Error(Code::kRetry, "many keys are in doubt");
      return session.repairer().Check(list, plan);
    });
    for (const auto& [key, mismatch] : mismatches) found_(list.db, key, mismatch, plan.repair);
    return checked;
  }

  // A large key is read in pieces, which tells nothing if it is written to meanwhile. Only then, or
  // if it differs, does the source have to dump it whole.
  Status CheckLarge(Shard& shard, Db db, const std::string& key) {
    const auto same = SameInPieces(shard, db, key);
    if (!same.ok() && !same.status().temporary()) return same.status();
    const bool value_known = same.ok() && *same;
    return AtOffset(
        shard, {db, {key}},
        {.parts = value_known ? KeyReader::Parts::kDeadline : KeyReader::Parts::kValueAndDeadline,
         .large = !value_known});
  }

  Result<bool> SameInPieces(Shard& shard, Db db, const std::string& key) {
    Servers& source = sides_.source(shard.source);
    KF_ASSIGN(const StreamPoint before, CatchUp(shard));
    KF_ASSIGN(const WallTime now, source.AnyMaster().Time());
    KF_ASSIGN(const KeyDigest ours, DigestInPieces(source, db, key, now));
    KF_ASSIGN(const KeyDigest theirs,
              DigestInPieces(sides_.target(), sides_.selection().Mapped(db), key, now));
    KF_ASSIGN(const StreamPoint after, CatchUp(shard));
    KF_ASSIGN(const bool written, WrittenBetween(shard.feed->store(), before, after, key));
    return !written && ours.exists && ours.value == theirs.value;
  }

  Result<StreamPoint> CatchUp(Shard& shard) {
    StreamPoint reached;
    KF_TRY(shard.replayer->mailbox().Run(loop_, kJobPatience, [&](Session& session) -> Status {
      KF_TRY(session.repairer().CountSourceKeys());
      reached = session.follower().sent();
      return {};
    }));
    return reached;
  }

  net::Loop& loop_;
  Sides& sides_;
  Shards& shards_;
  Purpose purpose_;
  Found found_;
  StringSieve sieve_;
};

}  // namespace

std::unique_ptr<Checker> MakeExactChecker(net::Loop& loop, Sides& sides, Shards& shards,
                                          Purpose purpose, Checker::Found found) {
  return std::make_unique<ExactChecker>(loop, sides, shards, purpose, std::move(found));
}

}  // namespace keyferry::migrate
