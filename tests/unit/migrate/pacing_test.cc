#include <doctest/doctest.h>

#include "migrate/apply/fork_pace.h"
#include "migrate/apply/snapshot_turns.h"
#include "tests/unit/support/fake_clock.h"

namespace keyferry::migrate {
namespace {

using namespace std::literals;

TEST_CASE("snapshots are limited in all and for each host, and a turn comes back") {
  const test::FakeClock clock;
  net::Loop loop;
  SnapshotTurns turns(3, 2);
  const auto take = [&](const char* host) { return turns.Take(loop, {.tcp = {host, 1}}, 1s); };
  auto first = take("a");
  const auto second = take("a");
  REQUIRE((first.ok() && second.ok()));
  CHECK(take("a").status().Is(Code::kTimeout));
  const auto third = take("b");
  CHECK(third.ok());
  CHECK(take("c").status().Is(Code::kTimeout));
  first->reset();
  CHECK(take("a").ok());
}

TEST_CASE(
    "snapshots for repairs take at most a twentieth of the time, and cheap ones come sooner") {
  const test::FakeClock clock;
  const auto last_pause = [](Millis each) {
    ForkPace pace;
    for (int i = 0; i < 10; ++i) {
      SkipTime(std::max(pace.ForRepair(), Millis(0)));
      const SteadyTime began = SteadyNow();
      SkipTime(each);
      pace.NoteSnapshot(began);
    }
    return pace.ForRepair();
  };
  CHECK(last_pause(50ms) == 4s);
  CHECK(last_pause(1s) == 20s);
  CHECK(last_pause(30s) == 60s);
}

}  // namespace
}  // namespace keyferry::migrate
