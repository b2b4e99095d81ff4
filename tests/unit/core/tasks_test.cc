#include <doctest/doctest.h>

#include <latch>

#include "core/net/fan_out.h"
#include "core/net/retry.h"
#include "tests/unit/support/fake_clock.h"

namespace keyferry::net {

namespace {

TEST_CASE("a retry doubles its pauses, and ends with a lasting error or its time") {
  const test::FakeClock clock;
  Loop loop;
  const SteadyTime start = SteadyNow();
  std::vector<int64_t> times;
  const auto failing = [&](Code code) {
    return Retry(loop, {Millis(100), Millis(400)}, start + Millis(1000), [&] {
      times.push_back(Since(start).count());
      return Status(code, "no");
    });
  };
  CHECK(failing(Code::kFailed).Is(Code::kFailed));
  CHECK(failing(Code::kRetry).Is(Code::kRetry));
  CHECK(times == std::vector<int64_t>{0, 0, 100, 300, 700, 1100});
}

TEST_CASE("a fan-out runs its items at once, and all of them despite a failure") {
  constexpr size_t kItems = 5;
  Loop loop;
  FanOut fan_out(loop, kItems);
  std::latch all_running(kItems);
  std::vector<std::thread::id> callers;
  const Status outcome = fan_out.Run([&](Loop&, size_t item) {
    all_running.arrive_and_wait();
    fan_out.OnCaller([&] { callers.push_back(std::this_thread::get_id()); });
    return item < 3 ? Status() : Error(Code::kFailed, "item {}", item);
  });
  CHECK(outcome.message() == "item 3");
  CHECK(callers == std::vector(kItems, std::this_thread::get_id()));
}

TEST_CASE("a stop of the caller stops every lane, and the next run starts afresh") {
  Loop loop;
  FanOut fan_out(loop, 4, 2);
  CHECK(fan_out
            .Run([&](Loop& lane, size_t) {
              loop.RequestStop();
              return lane.Sleep(kForever);
            })
            .Is(Code::kStopped));
  loop.Resume();
  CHECK(fan_out.Run([](Loop& lane, size_t) { return lane.Sleep(Millis(0)); }).ok());
}

}  // namespace

}  // namespace keyferry::net
