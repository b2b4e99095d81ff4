#include "core/net/fan_out.h"

#include <future>
#include <system_error>
#include <thread>
#include <utility>

#include "core/net/crew.h"

namespace keyferry::net {

FanOut::FanOut(Loop& caller, size_t items, size_t most_lanes) : caller_(caller), items_(items) {
  const size_t lanes = std::min(items, most_lanes);
  SharedThread* shared = caller.shared_thread();
  while (lanes > 1 && lanes_.size() < lanes)
    lanes_.push_back(shared != nullptr ? std::make_unique<Loop>(*shared)
                                       : std::make_unique<Loop>(caller.network()));
}

Status FanOut::Run(const std::function<Status(Loop& loop, size_t item)>& work) {
  std::vector<Status> outcomes(items_);
  const auto run_lane = [&](size_t lane) {
    for (size_t item = lane; item < items_; item += std::max<size_t>(lanes_.size(), 1)) {
      outcomes[item] = work(LoopOf(item), item);
    }
  };
  const auto end_lane = [&] {
    const std::lock_guard lock(mutex_);
    --running_;
    caller_.Wake();
  };
  if (lanes_.empty()) run_lane(0);

  running_ = lanes_.size();
  SharedThread* shared = caller_.shared_thread();
  std::vector<std::jthread> threads;
  for (size_t lane = 0; lane < lanes_.size(); ++lane) {
    lanes_[lane]->Resume();
    const auto task = [&, lane, crew = Crew::Current()] {
      const Crew::Membership member(crew);
      run_lane(lane);
      end_lane();
    };
    try {
      if (shared != nullptr) {
        shared->Start(task);
      } else {
        threads.emplace_back(task);
      }
    } catch (const std::system_error& error) {
      outcomes[lane] = Error(Code::kRetry, "no thread could be started: {}", error.what());
      end_lane();
    }
  }
  for (bool ended = lanes_.empty(); !ended; RunTasks()) {
    const auto has_news = [&] {
      const std::lock_guard lock(mutex_);
      ended = running_ == 0;
      return ended || !tasks_.empty();
    };
    if (caller_.WaitUntil(has_news, kForever).ok()) continue;
    for (const auto& lane : lanes_) lane->RequestStop();
    // A stopped loop no longer waits.
    shared != nullptr ? shared->Yield(Millis(1)) : std::this_thread::sleep_for(Millis(1));
  }
  for (const Status& outcome : outcomes) KF_TRY(outcome);
  return {};
}

void FanOut::OnCaller(const std::function<void()>& task) {
  if (lanes_.empty() || caller_.shared_thread() != nullptr) return task();
  const auto packaged = std::make_shared<std::packaged_task<void()>>(task);
  const std::future<void> done = packaged->get_future();
  {
    const std::lock_guard lock(mutex_);
    tasks_.emplace_back([packaged] { (*packaged)(); });
  }
  caller_.Wake();
  done.wait();
}

void FanOut::RunTasks() {
  std::unique_lock lock(mutex_);
  const auto tasks = std::exchange(tasks_, {});
  lock.unlock();
  for (const auto& task : tasks) task();
}

}  // namespace keyferry::net
