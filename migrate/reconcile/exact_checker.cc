#include <map>
#include <set>
#include <string>
#include <vector>

#include "core/net/retry.h"
#include "migrate/reconcile/checker.h"
#include "migrate/reconcile/string_precheck.h"
#include "migrate/reconcile/write_watch.h"
#include "proxy/aof/store.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kRequestTimeout = std::chrono::seconds(2);
// For a failover, a reconnect or a burst of writes to pass.
constexpr Millis kCheckTimeout = std::chrono::seconds(30);
// Reading more of the stream than this for each list would cost more than the precheck saves.
constexpr int64_t kLongestPrecheckedStretch = 4 << 20;
constexpr size_t kMostKeptBack = 4096;

// Where the stream of `shard` stands on the server that has `key`, once the AOF has come that far.
Result<StreamPoint> ReceiveUpToSource(RedisClient& source, Shard& shard, Db db,
                                      std::string_view key) {
  const OffsetProbe probe = shard.feed->NewProbe();
  KF_ASSIGN(const Reply reply, source.Call(db, key, probe.views()));
  KF_ASSIGN(const StreamPoint point, shard.feed->Resolve(source.loop(), probe, reply.text()));
  aof::Store& store = shard.feed->store();
  const net::Notifier::Subscription on_data(store.changes(), source.loop());
  KF_TRY(source.loop().WaitUntil([&] { return store.view().received >= point.offset; },
                                 kRequestTimeout));
  return point;
}

class ExactChecker final : public Checker {
 public:
  ExactChecker(net::Loop& loop, Deployments& sides, Shards& shards, Purpose purpose, Found found)
      : loop_(loop), sides_(sides), shards_(shards), purpose_(purpose), found_(std::move(found)) {}

  Status Check(size_t source, KeyList list) override {
    KF_TRY(net::Retry(loop_, {Millis(10), Millis(500)}, SteadyNow() + kCheckTimeout,
                      [&] { return CheckOnce(source, list); }));
    const auto many = [](const auto& each) { return each.second.size() >= kMostKeptBack; };
    return shards_.scans() || std::ranges::any_of(kept_back_, many) ? Finish() : Status();
  }

  Status Finish() override {
    for (auto& [shard, keys] : std::exchange(kept_back_, {})) {
      CheckKeysRequest request{.large = true};
      for (const auto& [db, key] : keys) request.lists.push_back({db, {key}});
      KF_TRY(net::Retry(loop_, net::Backoff(Millis(250)), SteadyNow() + kCheckTimeout,
                        [&, &owner = *shard] { return Ask(owner, request); }));
    }
    return {};
  }

 private:
  Status CheckOnce(size_t source, const KeyList& list) {
    KF_ASSIGN(auto parts, shards_.ByOwner(source, list));
    for (auto& [shard, keys] : parts) {
      // A sweep has to see each key's deadline.
      if (purpose_ != Purpose::kSweep) KF_TRY(RemoveEqual(*shard, keys));
      KF_ASSIGN(const SizedKeys portions, SplitBySize(sides_.source(source), std::move(keys)));
      for (const KeyList& portion : portions.small)
        KF_TRY(AtOffset(*shard, portion, KeyReader::Parts::kValueAndDeadline));
      for (const auto& large : portions.large) KF_TRY(CheckLarge(*shard, list.db, large.key));
    }
    return {};
  }

  // The replay goes on meanwhile. Both readings fall between the point that it had reached before
  // and the source's point after, so they are of one moment for a key that is not written there.
  Status RemoveEqual(Shard& shard, KeyList& list) {
    const Progress progress = shard.progress();
    if (progress.phase != Progress::Phase::kFollowing || !progress.applied) return {};
    RedisClient& source = sides_.source(shard.source);
    KF_ASSIGN(
        std::vector<std::string> same,
        precheck_.RemoveEqual(source, sides_.target(), sides_.selection().Mapped(list.db), list));
    if (same.empty()) return {};
    const auto after = ReceiveUpToSource(source, shard, list.db, same.front());
    if (after.ok() && after->offset <= progress.applied->offset + kLongestPrecheckedStretch) {
      same = WriteWatch(shard.feed->store(), *progress.applied, std::move(same)).WrittenBy(*after);
    }
    list.keys.insert(list.keys.end(), same.begin(), same.end());
    return {};
  }

  Status AtOffset(Shard& shard, const KeyList& list, KeyReader::Parts parts) {
    CheckKeysRequest request{{list}, parts};
    return Ask(shard, request);
  }

  Status Ask(Shard& shard, CheckKeysRequest& request) {
    request.repair = purpose_ != Purpose::kVerify;
    request.reindex = purpose_ == Purpose::kSweep;
    Status checked = shard.requests.Ask(loop_, kRequestTimeout, &request);
    for (const auto& [db, key, mismatch] : std::exchange(request.mismatches, {}))
      found_(db, key, mismatch, request.repair);
    return checked;
  }

  // A large key is read in pieces beside the replay, which tells nothing if it is written to
  // meanwhile. If so, or if it differs, it is kept back: one snapshot then serves for all of them.
  Status CheckLarge(Shard& shard, Db db, const std::string& key) {
    const auto same = SameInPieces(shard, db, key);
    if (!same.ok() && !same.status().temporary()) return same.status();
    if (same.ok() && *same) return AtOffset(shard, {db, {key}}, KeyReader::Parts::kDeadline);
    kept_back_[&shard].emplace(db, key);
    return {};
  }

  Result<bool> SameInPieces(Shard& shard, Db db, const std::string& key) {
    RedisClient& source = sides_.source(shard.source);
    KF_ASSIGN(const StreamPoint before, CatchUp(shard));
    KF_ASSIGN(const WallTime now, source.AnyMaster().Time());
    WriteWatch watch(shard.feed->store(), before, {key});
    const auto written = [&] { return watch.AnyWrittenByNow(); };
    KF_ASSIGN(const KeyDigest ours, DigestInPieces(source, db, key, now, written));
    KF_ASSIGN(const KeyDigest theirs,
              DigestInPieces(sides_.target(), sides_.selection().Mapped(db), key, now, written));
    KF_ASSIGN(const StreamPoint after, CatchUp(shard));
    return watch.WrittenBy(after).empty() && ours.exists && ours.value == theirs.value;
  }

  Result<StreamPoint> CatchUp(Shard& shard) {
    CountKeysRequest request;
    KF_TRY(shard.requests.Ask(loop_, kRequestTimeout, &request));
    return request.reached;
  }

  net::Loop& loop_;
  Deployments& sides_;
  Shards& shards_;
  Purpose purpose_;
  Found found_;
  StringPrecheck precheck_;
  std::map<Shard*, std::set<std::pair<Db, std::string>>> kept_back_;
};

}  // namespace

std::unique_ptr<Checker> MakeExactChecker(Deployments& sides, Shards& shards, Purpose purpose,
                                          Checker::Found found) {
  return std::make_unique<ExactChecker>(sides.target().loop(), sides, shards, purpose,
                                        std::move(found));
}

}  // namespace keyferry::migrate
