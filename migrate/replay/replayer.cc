#include "migrate/replay/replayer.h"

#include "migrate/replay/session.h"
#include "proxy/base/backoff.h"
#include "proxy/base/log.h"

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
    if (!ended.temporary() && !ended.Is(Code::kGone) && !ended.Is(Code::kNoSpace)) return ended;
    shard_->progress.With(
        [](Progress& progress) { progress.phase = Progress::Phase::kConnecting; });
    if (!ended.Is(Code::kGone)) shard_->SetObstacle(ended);
    if (Since(began) > kLongestPause) backoff.Reset();
    KF_TRY(loop.Sleep(backoff.Next()));
  }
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
