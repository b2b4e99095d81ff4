// Which gateways a switch waits for.
#include "migrate/handover/gateways/roll_call.h"

#include <doctest/doctest.h>

#include "tests/unit/support/fake_clock.h"

namespace keyferry::migrate {
namespace {

using gateway::SwitchStep;

// Has that gateway ask, as one that has carried out the present order.
gateway::GatewayAnswer Confirm(RollCall& roll, const std::string& instance, uint64_t sequence,
                               const std::string& name = "") {
  gateway::GatewayOrder order;
  roll.FillIn(instance, order);
  gateway::GatewayAnswer answer{.instance = instance,
                                .sequence = sequence,
                                .figures = {name.empty() ? instance : name},
                                .attempt = order.attempt,
                                .step = order.step,
                                .switches = roll.switches(),
                                .done = true};
  CHECK(roll.Hear(answer).ok());
  return answer;
}

TEST_CASE("after a restart nobody is released before the fence is down and all have turned") {
  const test::FakeClock clock;
  RollCall roll;
  roll.Resume({{"a", "a"}, {"b", "b"}}, 1, /*may_be_fenced=*/true);
  Confirm(roll, "a", 1);
  Confirm(roll, "b", 1);
  roll.Settle();
  CHECK(roll.step() == SwitchStep::kWait);
  roll.Reopen(1, false);
  Confirm(roll, "a", 2);
  roll.Settle();
  CHECK(roll.step() == SwitchStep::kTurn);
  Confirm(roll, "b", 2);
  roll.Settle();
  CHECK(roll.step() == SwitchStep::kServe);
}

TEST_CASE(
    "a confirmation counts for one step of one attempt, and is not undone by a late question") {
  test::FakeClock clock;
  RollCall roll;
  roll.Begin({});
  gateway::GatewayAnswer early = Confirm(roll, "a", 1);
  roll.Order(SwitchStep::kHold);
  CHECK((roll.HasNews(early) && !roll.Count().complete));
  const gateway::GatewayAnswer held = Confirm(roll, "a", 2);
  CHECK(roll.Hear(early).ok());
  roll.EndQuestion(early, /*hung_up=*/true);
  clock.Advance(Millis(500));
  CHECK((!roll.HasNews(held) && roll.Count().complete && roll.Count().silent.empty()));

  roll.Begin({});
  roll.Order(SwitchStep::kHold);
  CHECK_FALSE(roll.Count().complete);
  roll.EndQuestion(held, /*hung_up=*/true);
  clock.Advance(Millis(200));
  CHECK((roll.Count().complete && roll.Count().silent.size() == 1));
}

TEST_CASE("a silent gateway stays until another of its name has come, or it is forgotten") {
  test::FakeClock clock;
  RollCall roll;
  roll.Resume({{"a", "same"}, {"b", "other"}}, 0, false);
  Confirm(roll, "c", 1, "same");
  roll.Settle();
  CHECK(roll.entries().size() == 3);
  clock.Advance(std::chrono::hours(24));
  roll.Settle();
  CHECK(roll.entries().size() == 2);
  roll.ForgetSilent();
  CHECK(roll.entries() == std::vector<GatewayFile::Entry>{{"c", "same"}});
}

}  // namespace
}  // namespace keyferry::migrate
