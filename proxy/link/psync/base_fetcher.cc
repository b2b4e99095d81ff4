#include "proxy/link/psync/base_fetcher.h"

#include "core/base/log.h"
#include "core/net/crew.h"
#include "core/net/retry.h"
#include "proxy/aof/syncer.h"
#include "proxy/aof/writer.h"
#include "proxy/link/psync/snapshot_link.h"

namespace keyferry::link {
namespace {

using Phase = FeedStatus::Phase;

constexpr Millis kCheckInterval{250};
constexpr Millis kPollInterval{10};
// Each attempt costs the source a fork.
constexpr Millis kFirstRetryPause = std::chrono::seconds(2);
constexpr Millis kLongestRetryPause = std::chrono::minutes(10);
constexpr Millis kSpaceWait = std::chrono::seconds(1);
constexpr size_t kBasePieceBytes = 256 << 10;

}  // namespace

BaseFetcher::BaseFetcher(const FeedParts& feed, std::function<void(Epoch)> resync)
    : feed_(feed),
      resync_(std::move(resync)),
      worker_(
          "rewrite", [this](net::Loop& loop) { Run(loop); }, nullptr, net::Worker::Weight::kLight) {
}

Status BaseFetcher::Request(net::Loop& loop) {
  const net::Notifier::Subscription subscription(finishes_, loop);
  std::unique_lock lock(mutex_);
  requested_ = true;
  const uint64_t wanted = started_ + 1;
  lock.unlock();
  worker_.loop().Wake();
  const auto finished = [&] {
    const std::lock_guard inner(mutex_);
    return finished_ >= wanted;
  };
  KF_TRY(loop.WaitUntil(finished, net::kForever));
  lock.lock();
  return outcome_;
}

void BaseFetcher::Run(net::Loop& loop) {
  net::Backoff backoff(kFirstRetryPause, kLongestRetryPause);
  SteadyTime not_before;
  const auto due = [&] {
    const bool wanted = SteadyNow() >= not_before && aof::Rewrite::Wanted(feed_.store) &&
                        feed_.link_status.Read().phase == Phase::kStreaming;
    const std::lock_guard lock(mutex_);
    if (!std::exchange(requested_, false) && !wanted) return false;
    ++started_;
    return true;
  };
  while (!loop.stopping()) {
    if (!net::Crew::Rest(loop, due, kCheckInterval).ok()) continue;
    feed_.link_status.Set(&LinkStatus::Facts::rewriting, true);
    const Status outcome = net::RunApart(loop, [this](net::Loop& own) {
                             return RewriteOnce(own);
                           }).In("cannot rewrite the AOF");
    feed_.link_status.Set(&LinkStatus::Facts::rewriting, false);
    if (outcome.ok()) {
      backoff.Reset();
    } else if (!loop.stopping()) {
      log::Warn("{}", outcome.message());
      not_before = SteadyNow() + backoff.Next();
    }
    const std::lock_guard lock(mutex_);
    finished_ = started_;
    outcome_ = outcome;
    finishes_.Notify();
  }
}

Status BaseFetcher::RewriteOnce(net::Loop& loop) {
  aof::Store& store = feed_.store;
  const LinkStatus::Facts facts = feed_.link_status.Read();
  const auto tip = store.writer().tip();
  if (facts.phase != Phase::kStreaming || !facts.address || !tip) {
    return Error(Code::kRetry, "the link to the source is not streaming");
  }
  if (!store.confirmed()) return Error(Code::kRetry, "the snapshot is still being loaded");
  if (!SnapshotLink::Possible(feed_)) {
    if (!feed_.options.has_target) return StartAfresh(loop, tip->epoch);
    if (feed_.options.link.mode == config::Mode::kScan) {
      return Error(Code::kFailed, "with --mode scan, a migration can only drop applied files");
    }
    return Error(Code::kFailed, "this source's snapshots do not tell their offset over SYNC");
  }
  KF_ASSIGN(auto rewrite, Fetch(loop, tip->epoch));
  const Status joined = Join(loop, *rewrite);
  rewrite.reset();
  // Only a new base frees space, and only space lets the stream reach a new base.
  const auto confirmed = store.confirmed();
  if (joined.Is(Code::kNoSpace) && confirmed && confirmed->offset == store.view().received) {
    log::Warn("{}; taking a full sync instead", joined.message());
    return StartAfresh(loop, tip->epoch);
  }
  KF_TRY(joined);
  KF_TRY(store.syncer().AwaitSaved(loop));
  log::Info("source {}: the AOF has a new base at offset {}", facts.source,
            store.view().base_offset.value());
  return {};
}

Result<std::unique_ptr<aof::Rewrite>> BaseFetcher::Fetch(net::Loop& loop, Epoch epoch) {
  KF_ASSIGN(const auto snapshot, SnapshotLink::Connect(loop, feed_, net::kForever));
  KF_ASSIGN(const ReplicationPosition at, snapshot->Fork());
  KF_ASSIGN(auto rewrite, aof::Rewrite::Begin(feed_.store, at.history.id, {epoch, *at.offset}));
  std::string piece(kBasePieceBytes, '\0');
  for (uint64_t position = 0;;) {
    KF_ASSIGN(const size_t count, snapshot->ReadAt(position, piece));
    if (count == 0) return rewrite;
    KF_TRY(rewrite->Append({piece.data(), count}));
    position += count;
  }
}

Status BaseFetcher::Join(net::Loop& loop, aof::Rewrite& rewrite) {
  Offset received;
  SteadyTime moved = SteadyNow();
  for (;;) {
    Status joined = rewrite.Join();
    const Offset now = feed_.store.view().received;
    if (std::exchange(received, now) != now) moved = SteadyNow();
    const bool waits = joined.Is(Code::kRetry) || joined.Is(Code::kNoSpace);
    const Millis timeout = joined.Is(Code::kRetry) ? feed_.options.link.timeout : kSpaceWait;
    if (!waits || Since(moved) > timeout) return joined;
    KF_TRY(loop.Sleep(kPollInterval));
  }
}

Status BaseFetcher::StartAfresh(net::Loop& loop, Epoch epoch) {
  resync_(epoch);
  while (feed_.store.view().base != aof::BaseState::kComplete) {
    if (const LinkStatus::Facts facts = feed_.link_status.Read(); facts.phase == Phase::kFailed) {
      return facts.obstacle;
    }
    KF_TRY(loop.Sleep(kPollInterval));
  }
  return {};
}

}  // namespace keyferry::link
