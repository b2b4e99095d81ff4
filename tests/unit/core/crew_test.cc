#include "core/net/crew.h"

#include <doctest/doctest.h>

#include "tests/unit/support/fake_clock.h"

namespace keyferry::net {
namespace {

constexpr Millis kCrewPatience = std::chrono::seconds(30);

TEST_CASE("light workers share one thread, wait for each other there, and can be joined from it") {
  Crew crew("a");
  const Crew::Membership member(&crew);
  Loop loop;
  std::thread::id outer;
  std::thread::id inner;
  std::thread::id apart;
  std::atomic<bool> done = false;
  Status stopped;
  const Worker first(
      "first",
      [&](Loop& own) {
        outer = std::this_thread::get_id();
        {
          std::atomic<bool> began = false;
          const Worker second(
              "second",
              [&](Loop& its) {
                inner = std::this_thread::get_id();
                stopped = RunApart(its, [&](Loop& alone) {
                  apart = std::this_thread::get_id();
                  began = true;
                  own.Wake();
                  return alone.Sleep(kForever);
                });
              },
              nullptr, Worker::Weight::kLight);
          own.WaitUntil([&] { return began.load(); }, kCrewPatience).Ignore();
        }
        done = true;
        loop.Wake();
      },
      nullptr, Worker::Weight::kLight);
  REQUIRE(loop.WaitUntil([&] { return done.load(); }, kCrewPatience).ok());
  CHECK(inner == outer);
  CHECK(apart != outer);
  CHECK(outer != std::this_thread::get_id());
  CHECK(stopped.Is(Code::kStopped));
}

TEST_CASE("a rest is longer only while the crew dozes") {
  const test::FakeClock clock;
  Loop loop;
  const auto rests_in_ten_seconds = [&](bool busy) {
    int rests = 0;
    for (const SteadyTime start = SteadyNow(); Since(start) < std::chrono::seconds(10); ++rests) {
      if (busy) Crew::RouseCurrent();
      CHECK(Crew::Rest(
                loop, [] { return false; }, Millis(100))
                .Is(Code::kTimeout));
    }
    return rests;
  };
  CHECK(rests_in_ten_seconds(false) == 100);
  Crew crew("a");
  const Crew::Membership member(&crew);
  CHECK(rests_in_ten_seconds(true) == 100);
  REQUIRE(loop.Sleep(2 * Crew::kDozeAfter).ok());
  CHECK(rests_in_ten_seconds(false) <= 11);
  CHECK(rests_in_ten_seconds(true) == 100);
}

}  // namespace
}  // namespace keyferry::net
