#include "migrate/shards/barrier.h"

#include <algorithm>

#include "proxy/base/text.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kAskPatience = std::chrono::seconds(2);
constexpr Millis kBetweenAttempts{20};
// Failures and retirements are looked for this often.
constexpr Millis kBetweenLooks{100};
constexpr int kLongestChain = 8;

Result<resp::Info> ReplicationOf(net::Loop& loop, const config::Address& address) {
  return Node(loop, address, {.role = "source", .timeout = kAskPatience}).Info("replication");
}

Result<StreamPoint> ReadGoal(net::Loop& loop, Shard& shard, Upstream upstream, SteadyTime give_up) {
  const Millis patience = std::clamp(Until(give_up), kBetweenLooks, kAskPatience);
  KF_ASSIGN(StreamPoint goal, shard.feed->ReadSourceOffset(loop, patience));
  // A cluster's replica stands in for its master by our choice, so its lag is ours.
  if (upstream == Upstream::kSource && !shard.placement.Get()) return goal;
  KF_ASSIGN(const config::Address master, MasterOf(loop, shard));
  if (master.ToString() == shard.feed->address().value_or(master).ToString()) return goal;
  KF_ASSIGN(const resp::Info info, ReplicationOf(loop, master));
  const auto offset = info.Number("master_repl_offset");
  if (!offset || info.Text("master_replid") != shard.feed->store().view().replication_id) {
    return Error(Code::kRetry, "the offsets of {} do not compare with those of its replica",
                 master.ToString());
  }
  goal.offset = std::max(goal.offset, Offset(*offset));
  return goal;
}

std::optional<StreamPoint> Reached(Shard& shard) {
  if (shard.replayer) {
    const Progress progress = shard.replayer->progress();
    return progress.phase == Progress::Phase::kFollowing ? progress.applied : std::nullopt;
  }
  const aof::View view = shard.feed->store().view();
  if (view.base != aof::BaseState::kComplete && view.base != aof::BaseState::kDropped) return {};
  return StreamPoint{view.epoch, view.received};
}

Status WaitFor(net::Loop& loop, Shard& shard, SteadyTime give_up,
               const std::function<bool()>& done) {
  for (;;) {
    const Status waited = loop.WaitUntil(done, std::min(Until(give_up), kBetweenLooks));
    if (shard.retired || !waited.Is(Code::kTimeout)) return shard.retired ? Status() : waited;
    KF_TRY(shard.Failure());
    if (SteadyNow() >= give_up)
      return Error(Code::kTimeout, "shard {} has not caught up", shard.index);
  }
}

// Nothing for a shard that has been retired.
Result<std::optional<StreamPoint>> AwaitGoal(net::Loop& loop, Shard& shard, Upstream upstream,
                                             SteadyTime give_up) {
  while (!shard.retired) {
    const auto goal = ReadGoal(loop, shard, upstream, give_up);
    if (goal.ok()) return std::optional(*goal);
    if (!goal.status().temporary()) return goal.status();
    KF_TRY(shard.Failure());
    if (SteadyNow() >= give_up) return goal.status().As(Code::kTimeout);
    KF_TRY(loop.Sleep(kBetweenAttempts));
  }
  return std::optional<StreamPoint>();
}

}  // namespace

Result<config::Address> MasterOf(net::Loop& loop, const Shard& shard) {
  if (const auto placement = shard.placement.Get()) return placement->master;
  auto address = shard.feed->address();
  for (int hop = 0; address && hop < kLongestChain; ++hop) {
    KF_ASSIGN(const resp::Info info, ReplicationOf(loop, *address));
    if (info.Text("role") != "slave") return *address;
    address = address->At({std::string(info.Text("master_host")),
                           ParseInt<uint16_t>(info.Text("master_port")).value_or(0)});
  }
  return Error(Code::kRetry, "the master of shard {} has not been found", shard.index);
}

Status ReachSource(net::Loop& loop, Shared& shared, const Shards& shards, Upstream upstream,
                   SteadyTime give_up) {
  const net::Notifier::Subscription on_progress(shared.progress, loop);
  std::vector<std::pair<Shard*, std::optional<StreamPoint>>> goals;
  for (Shard* shard : shards.active()) {
    KF_ASSIGN(const auto goal, AwaitGoal(loop, *shard, upstream, give_up));
    goals.emplace_back(shard, goal);
  }
  for (auto& entry : goals) {
    Shard& shard = *entry.first;
    std::optional<StreamPoint>& goal = entry.second;
    std::optional<net::Notifier::Subscription> on_data;
    if (!shard.replayer) on_data.emplace(shard.feed->store().changes(), loop);
    const auto overtaken = [&] { return shard.feed->store().view().epoch != goal->epoch; };
    while (goal) {
      KF_TRY(WaitFor(loop, shard, give_up, [&] {
        const auto reached = Reached(shard);
        return overtaken() ||
               (reached && reached->epoch == goal->epoch && reached->offset >= goal->offset);
      }));
      if (!overtaken()) break;
      KF_ASSIGN(goal, AwaitGoal(loop, shard, upstream, give_up));
    }
  }
  return {};
}

Status SettleDoubts(net::Loop& loop, Shared& shared, const Shards& shards, SteadyTime give_up) {
  const net::Notifier::Subscription on_progress(shared.progress, loop);
  const SteadyTime asked = SteadyNow();
  shards.Signal(Mailbox::kTend);
  for (Shard* shard : shards.active()) {
    if (!shard->replayer) continue;
    KF_TRY(WaitFor(loop, *shard, give_up,
                   [&] { return shard->replayer->progress().tended >= asked; }));
    const SteadyTime tended = SteadyNow();
    KF_TRY(WaitFor(loop, *shard, give_up, [&] {
      const Progress progress = shard->replayer->progress();
      return progress.phase == Progress::Phase::kFollowing &&
             progress.oldest_doubt.value_or(SteadyTime::max()) > tended;
    }));
  }
  return {};
}

}  // namespace keyferry::migrate
