#include "migrate/replay/replayer.h"

#include "migrate/replay/session.h"
#include "proxy/base/backoff.h"
#include "proxy/base/crc64.h"
#include "proxy/base/log.h"
#include "proxy/base/text.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kPatienceAtStop = std::chrono::seconds(2);
constexpr Millis kLongestPause = std::chrono::seconds(1);

}  // namespace

void Replayer::Start() {
  worker_ = std::make_unique<net::Worker>(fmt::format("replay-{}", shard_->index),
                                          [this](net::Loop& loop) { Run(loop); });
}

void Replayer::RequestStop() {
  if (worker_) worker_->loop().RequestStop();
}

void Replayer::Run(net::Loop& loop) {
  const net::Notifier::Subscription on_data(shard_->feed.store().changes(), loop);
  const net::Notifier::Subscription on_mail(mailbox_.changes(), loop);
  const Status ended = RunSessions(loop);
  if (ended.ok()) return;
  if (ended.Is(Code::kStopped)) {
    if (const Status released = ReleaseLive(loop); !released.ok()) {
      log::Warn("shard {}: some deadlines stay held ({}); resume, or run `keyferry release`",
                shard_->index, released.message());
    }
    return;
  }
  shard_->progress.With([&](Progress& progress) {
    progress.phase = Progress::Phase::kFailed;
    progress.obstacle = ended;
  });
  shard_->shared.progress.Notify();
}

Status Replayer::RunSessions(net::Loop& loop) {
  Backoff backoff(Millis(20), kLongestPause);
  for (;;) {
    const SteadyTime began = SteadyNow();
    mailbox_.Take(Mailbox::kReconnect);
    auto session = Session::Open(loop, *shard_, mailbox_);
    Status ended = session.ok() ? (*session)->Run() : session.status();
    if (session.ok()) session->reset();
    if (ended.Is(Code::kUnsupported)) ended = StopOrCopyAfresh(ended);
    if (!ended.temporary() && !ended.Is(Code::kGone) && !ended.Is(Code::kNoSpace)) return ended;
    shard_->progress.With(
        [](Progress& progress) { progress.phase = Progress::Phase::kConnecting; });
    if (!ended.Is(Code::kGone)) shard_->SetObstacle(ended);
    if (Since(began) > kLongestPause) backoff.Reset();
    KF_TRY(loop.Sleep(backoff.Next()));
  }
}

// The AOF keeps what the operator may have removed from the source since. So meeting again what
// stopped the last run calls for a new snapshot, which is rehearsed before anything is deleted.
Status Replayer::StopOrCopyAfresh(const Status& cause) {
  const Epoch epoch = shard_->feed.store().view().epoch;
  const std::string stop =
      fmt::format("{:016x}", Crc64(cause.message(), static_cast<uint64_t>(epoch)));
  if (shard_->record().stopped_on == stop) {
    log::Warn(
        "shard {}: the last run stopped here too ({}); taking a new snapshot, in case the "
        "cause is gone",
        shard_->index, Split(cause.message(), ';').front());
    shard_->feed.Resync(epoch);
    return cause.As(Code::kGone);
  }
  const Status recorded = shard_->shared.folder.Update(
      [&](FolderRecord& record) { record.shards[shard_->index].stopped_on = stop; });
  if (!recorded.ok()) log::Warn("{}", recorded.message());
  return cause.As(Code::kFailed);
}

Status Replayer::ReleaseLive(net::Loop& loop) {
  // A shard that has left the cluster no longer answers for any key.
  if (shard_->record().slots.none() || shard_->deadlines.held().empty()) {
    return shard_->FlushJournal();
  }
  loop.Resume();
  KF_ASSIGN(const auto session, Session::Open(loop, *shard_, mailbox_, kPatienceAtStop));
  KF_TRY(session->guard().Release(Guard::Which::kLive));
  return shard_->FlushJournal();
}

}  // namespace keyferry::migrate
