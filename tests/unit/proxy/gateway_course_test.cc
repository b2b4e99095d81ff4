// When a gateway holds its clients, and which side it serves.
#include <doctest/doctest.h>

#include "proxy/gateway/course.h"
#include "tests/unit/support/fake_clock.h"

namespace keyferry::gateway {
namespace {

using enum SwitchStep;

constexpr Millis kTestHold = std::chrono::seconds(15);

class CourseRig final : Course::Clients {
 public:
  explicit CourseRig(size_t links = 1) : course(*this, links, kTestHold) {
    for (size_t link = 0; link < links; ++link) Tell(kServe, 0, link);
  }

  GatewayAnswer Tell(SwitchStep step, uint64_t switches = 0, size_t link = 0) {
    course.Hear(link, {.migration = migration,
                       .switches = switches,
                       .attempt = attempt,
                       .step = step,
                       .fenced = fenced,
                       .serving = {switches % 2 == 0 ? "old" : "new"}});
    return After(Millis(0), link);
  }

  GatewayAnswer After(Millis time, size_t link = 0) {
    clock.Advance(time);
    course.Advance();
    GatewayAnswer answer;
    course.Answer(link, std::nullopt, answer);
    return answer;
  }

  // Where a write would go now.
  [[nodiscard]] std::string writes_to() const { return course.serving() ? side_ : "nowhere"; }

  test::FakeClock clock;
  Course course;
  std::string migration = "m";
  std::string attempt = "first";
  bool fenced = false;
  std::string straggler;

 private:
  void Direct(Aim) override {}
  std::string Straggler() override { return straggler; }
  void CloseStragglers() override { straggler.clear(); }
  void Use(const GatewayOrder& order, bool) override { side_ = order.serving.address; }
  void Refuse() override {}

  std::string side_;
};

TEST_CASE("a gateway releases its clients only when all gateways have turned") {
  CourseRig rig;
  CHECK(rig.writes_to() == "old");
  for (const auto& [step, switches] : {std::pair(kHold, 0), {kPark, 0}, {kTurn, 1}}) {
    CHECK(rig.Tell(step, switches).done);
    CHECK(rig.writes_to() == "nowhere");
  }
  rig.Tell(kServe, 1);
  CHECK(rig.writes_to() == "new");
}

TEST_CASE("a straggler is named, and is closed only if the switch has been made") {
  CourseRig rig;
  rig.straggler = "slow";
  CHECK_FALSE(rig.Tell(kHold).done);
  CHECK(rig.After(Millis(999)).problem.empty());
  CHECK(rig.After(Millis(1)).problem == "slow");
  CHECK_FALSE(rig.Tell(kPark).done);
  CHECK(rig.straggler == "slow");
  rig.Tell(kServe, 1);
  CHECK(rig.straggler.empty());
  CHECK(rig.writes_to() == "new");
}

TEST_CASE("a gateway that loses touch before it has parked goes on") {
  CourseRig rig;
  rig.Tell(kHold);
  rig.course.LoseTouch(0);
  rig.After(std::chrono::seconds(1));
  CHECK(rig.writes_to() == "old");
}

TEST_CASE("one that has parked goes back to the old side only if a fence would stop it") {
  for (const bool fenced : {false, true}) {
    CourseRig rig;
    rig.fenced = fenced;
    rig.Tell(kPark);
    rig.course.LoseTouch(0);
    rig.After(kTestHold);
    CHECK(rig.course.state() == "holding");
    rig.After(Millis(1));
    rig.After(Millis(0));
    CHECK(rig.writes_to() == (fenced ? "old" : "nowhere"));
    // Having let its clients write again, it no longer confirms that attempt.
    CHECK(rig.Tell(kPark).done == !fenced);
    rig.attempt = "after the restart";
    rig.Tell(kWait, 1);
    CHECK(rig.writes_to() == "nowhere");
    rig.Tell(kServe, 1);
    CHECK(rig.writes_to() == "new");
  }
}

TEST_CASE("with several sidecars it turns only once all have switched") {
  CourseRig rig(2);
  rig.fenced = true;
  rig.Tell(kPark, 0, 1);
  CHECK_FALSE(rig.Tell(kServe, 1, 0).done);
  rig.Tell(kServe, 0, 1);
  rig.After(2 * kTestHold);
  CHECK(rig.course.state() == "refusing");
  rig.Tell(kServe, 1, 1);
  CHECK(rig.writes_to() == "new");
}

TEST_CASE("an older or another migration does not send the clients back") {
  CourseRig rig;
  rig.Tell(kServe, 1);
  CHECK(rig.Tell(kServe, 0).objects);
  rig.migration = "another";
  CHECK(rig.Tell(kServe, 0).objects);
  CHECK(rig.writes_to() == "new");
  // One that starts from the side that it serves is the next move.
  CHECK_FALSE(rig.Tell(kServe, 3).objects);
  CHECK(rig.writes_to() == "new");
}

}  // namespace
}  // namespace keyferry::gateway
