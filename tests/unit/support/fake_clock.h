// A clock that stands still, and on which the waits of the test's thread take no time.
#pragma once

#include <atomic>
#include <thread>

#include "core/base/clock.h"

namespace keyferry::test {

// It is the process's clock for as long as it lives.
class FakeClock final : public Clock {
 public:
  FakeClock() { ReplaceClock(this); }
  ~FakeClock() override { ReplaceClock(nullptr); }

  void Advance(Millis duration) { passed_ms_ += duration.count(); }

  SteadyTime Steady() override { return SteadyTime(std::chrono::hours(1)) + Millis(passed_ms_); }
  WallTime Wall() override { return FromUnixMs(1'800'000'000'000 + passed_ms_); }
  bool Skip(Millis duration) override {
    if (std::this_thread::get_id() != thread_) return false;
    Advance(duration);
    return true;
  }

 private:
  const std::thread::id thread_ = std::this_thread::get_id();
  std::atomic<int64_t> passed_ms_ = 0;
};

}  // namespace keyferry::test
