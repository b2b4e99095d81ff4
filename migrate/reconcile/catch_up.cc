#include "migrate/reconcile/catch_up.h"

#include <algorithm>

#include "core/base/text.h"
#include "core/net/fan_out.h"
#include "core/net/retry.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kAskTimeout = std::chrono::seconds(2);
constexpr Millis kBetweenAttempts{20};
// Failures and retirements are looked for this often.
constexpr Millis kBetweenLooks{100};
constexpr Millis kDoubtPersists{500};
constexpr int kLongestChain = 8;

Result<resp::Info> ReplicationOf(net::Loop& loop, const config::Address& address) {
  return Node(loop, address, {.role = "source", .timeout = kAskTimeout}).Info("replication");
}

Result<StreamPoint> ReadGoal(net::Loop& loop, Shard& shard, Upstream upstream, SteadyTime give_up) {
  const Millis timeout = std::clamp(Until(give_up), kBetweenLooks, kAskTimeout);
  KF_ASSIGN(StreamPoint goal, shard.feed->ReadSourceOffset(loop, timeout));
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
  if (shard.state) {
    const Progress progress = shard.progress();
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

bool IsExcused(const Progress& progress, Excused excused) {
  if (excused == Excused::kBulky) return progress.has_bulky_doubts;
  return excused == Excused::kByPause && progress.doubts_fit_a_pause &&
         Since(progress.oldest_doubt.value_or(SteadyNow())) > kDoubtPersists;
}

// Nothing for a shard that has been retired.
Result<std::optional<StreamPoint>> AwaitGoal(net::Loop& loop, Shard& shard, Upstream upstream,
                                             SteadyTime give_up) {
  using Goal = std::optional<StreamPoint>;
  const auto goal =
      net::Retry(loop, net::Backoff(kBetweenAttempts), give_up, [&]() -> Result<Goal> {
        if (shard.retired) return Goal();
        const auto read = ReadGoal(loop, shard, upstream, give_up);
        if (read.status().temporary()) KF_TRY(shard.Failure());
        KF_TRY(read);
        return Goal(*read);
      });
  return goal.status().temporary() ? goal.status().As(Code::kTimeout) : goal;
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

Status ReachSource(net::Loop& loop, const Shards& shards, Upstream upstream, SteadyTime give_up) {
  const net::Notifier::Subscription on_progress(shards.changes(), loop);
  const std::vector<Shard*> active = shards.active();
  std::vector<std::optional<StreamPoint>> goals(active.size());
  KF_TRY(net::FanOut(loop, active.size()).Run([&](net::Loop& lane, size_t i) -> Status {
    KF_ASSIGN(goals[i], AwaitGoal(lane, *active[i], upstream, give_up));
    return {};
  }));
  for (size_t i = 0; i < active.size(); ++i) {
    Shard& shard = *active[i];
    std::optional<StreamPoint>& goal = goals[i];
    std::optional<net::Notifier::Subscription> on_data;
    if (!shard.state) on_data.emplace(shard.feed->store().changes(), loop);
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

Status SettleDoubts(net::Loop& loop, const Shards& shards, Excused excused, SteadyTime give_up) {
  const net::Notifier::Subscription on_progress(shards.changes(), loop);
  const SteadyTime asked = SteadyNow();
  shards.Signal(RequestQueue::kRunCron);
  for (Shard* shard : shards.active()) {
    if (!shard->state) continue;
    KF_TRY(WaitFor(loop, *shard, give_up, [&] { return shard->progress().cron_ran >= asked; }));
    const SteadyTime cron_ran = SteadyNow();
    const Status settled = WaitFor(loop, *shard, give_up, [&] {
      const Progress progress = shard->progress();
      return progress.phase == Progress::Phase::kFollowing &&
             (progress.oldest_doubt.value_or(SteadyTime::max()) > cron_ran ||
              IsExcused(progress, excused));
    });
    if (const Progress now = shard->progress(); settled.Is(Code::kTimeout) && now.oldest_doubt)
      return {Code::kTimeout, now.DescribeDoubts(shard->index)};
    KF_TRY(settled);
  }
  return {};
}

}  // namespace keyferry::migrate
