#include "core/net/periodic_task.h"

#include "core/net/crew.h"

namespace keyferry::net {

PeriodicTask::PeriodicTask(std::string name, Millis interval, std::function<void()> chore) {
  Start(std::move(name), interval, [each = std::move(chore)](Loop&) {
    return [each] {
      each();
      return Status();
    };
  });
}

void PeriodicTask::Start(std::string name, Millis interval, MakeChore make, Network* network) {
  worker_ = std::make_unique<Worker>(
      std::move(name),
      [this, interval, make_chore = std::move(make)](Loop& loop) {
        const Notifier::Subscription asked(on_ask_, loop);
        const Chore chore = make_chore(loop);
        while (!loop.stopping()) {
          asked_ = false;
          const SteadyTime began = SteadyNow();
          const Status status = chore();
          if (status.Is(Code::kStopped)) return;
          last_.Set({began, status});
          on_round_.Notify();
          const auto is_asked = [&] { return asked_.load(); };
          (status.ok() ? Crew::Rest(loop, is_asked, interval) : loop.WaitUntil(is_asked, interval))
              .Ignore();
        }
      },
      network, weight_);
}

void PeriodicTask::RequestStop() {
  if (worker_) worker_->loop().RequestStop();
}

Status PeriodicTask::Fresh(Loop& loop, SteadyTime give_up) {
  const SteadyTime now = SteadyNow();
  asked_ = true;
  on_ask_.Notify();
  return Await(loop, now, give_up);
}

Status PeriodicTask::Await(Loop& loop, SteadyTime began, SteadyTime give_up) {
  const Notifier::Subscription ended(on_round_, loop);
  const Status waited = loop.WaitUntil([&] { return last_.Get().began >= began; }, Until(give_up));
  if (waited.Is(Code::kTimeout)) return Error(Code::kTimeout, "a server has not answered in time");
  KF_TRY(waited);
  return last();
}

}  // namespace keyferry::net
