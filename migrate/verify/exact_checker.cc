#include "migrate/keys/string_sieve.h"
#include "migrate/replay/session.h"
#include "migrate/verify/checker.h"
#include "migrate/verify/written_keys.h"
#include "proxy/base/backoff.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kJobPatience = std::chrono::seconds(2);
// For a failover, a reconnect or a burst of writes to pass.
constexpr Millis kPatience = std::chrono::seconds(30);
// Reading more of the stream than this for each list would cost more than the sieve saves.
constexpr int64_t kLongestSievedStretch = 4 << 20;

// Where the stream of `shard` stands on the server that has `key`, once the AOF has come that far.
Result<StreamPoint> ReceiveUpToSource(Servers& source, Shard& shard, Db db, std::string_view key) {
  const link::OffsetProbe probe = shard.feed->NewProbe();
  const std::vector<std::string_view> args(probe.args.begin(), probe.args.end());
  KF_ASSIGN(const net::Reply reply, source.Call(db, key, args));
  KF_ASSIGN(const StreamPoint point, shard.feed->Resolve(source.loop(), probe, reply.text));
  aof::Store& store = shard.feed->store();
  const net::Notifier::Subscription on_data(store.changes(), source.loop());
  KF_TRY(
      source.loop().WaitUntil([&] { return store.view().received >= point.offset; }, kJobPatience));
  return point;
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

  // The replay goes on meanwhile. Both readings fall between the point that it had reached before
  // and the source's point after, so they are of one moment for a key that is not written there.
  Status Sift(Shard& shard, KeyList& list) {
    const Progress progress = shard.replayer->progress();
    if (progress.phase != Progress::Phase::kFollowing || !progress.applied) return {};
    Servers& source = sides_.source(shard.source);
    KF_ASSIGN(std::vector<std::string> same,
              sieve_.Sift(source, sides_.target(), sides_.selection().Mapped(list.db), list));
    if (same.empty()) return {};
    const auto after = ReceiveUpToSource(source, shard, list.db, same.front());
    if (after.ok() && after->offset <= progress.applied->offset + kLongestSievedStretch) {
      same = WrittenBetween(shard.feed->store(), *progress.applied, *after, std::move(same));
    }
    list.keys.insert(list.keys.end(), same.begin(), same.end());
    return {};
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
    const bool written = !WrittenBetween(shard.feed->store(), before, after, {key}).empty();
    return !written && ours.exists && ours.value == theirs.value;
  }

  Result<StreamPoint> CatchUp(Shard& shard) {
    StreamPoint reached;
    KF_TRY(shard.replayer->mailbox().Run(loop_, kJobPatience, [&](Session& session) -> Status {
      KF_TRY(session.source().CountKeys());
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
