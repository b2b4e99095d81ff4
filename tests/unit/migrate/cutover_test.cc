#include "migrate/handover/cutover.h"

#include <doctest/doctest.h>

#include "tests/unit/support/fake_clock.h"
#include "tests/unit/support/fake_redis.h"

namespace keyferry::migrate {

namespace {

// A migration in sync with a source of two masters. It notes the steps, and can fail any.
struct ScriptedCutover : CutoverSteps {
  Result<CutoverOutcome> Run() {
    return RunCutover(loop, *this, options, {}, [this] { return Step("consent"); });
  }

  Status Step(const std::string& name) {
    taken.push_back(name);
    if (before_step) before_step(name);
    return taken.size() - 1 == failing_step ? Status(Code::kRetry, "injected") : Status();
  }
  [[nodiscard]] bool Took(const std::string& name) const {
    return std::ranges::count(taken, name) > 0;
  }
  [[nodiscard]] bool paused() const { return first.paused() && second.paused(); }

  Report report() override { return status; }
  Activity activity() override { return so_far; }
  Status Obstacle() override { return Step("obstacle"); }
  Status LookAfresh(SteadyTime) override { return Step("look"); }
  Status CatchUp(SteadyTime, Excused) override { return Step("catch up"); }
  Status ReachMasters(SteadyTime) override { return Step("reach"); }
  Status Recount(SteadyTime) override { return Step("recount"); }
  Result<Source> Prepare() override {
    KF_TRY(Step("prepare"));
    return Source{{{test::AddressOf(1)}, {test::AddressOf(2)}}, shared};
  }
  Status CopyAllEntriesRead() override { return Step("groups"); }
  Result<KeyCounts> Count(CountKeysRequest::Then, Millis) override {
    KF_TRY(Step("count"));
    return counts;
  }
  Status CopyLatestEntriesRead() override { return Step("latest groups"); }
  Result<ReleaseCounts> ReleaseDeadlines() override {
    released = true;
    KF_TRY(Step("release"));
    return ReleaseCounts();
  }
  Status Undo() override {
    released = false;
    return {};
  }
  Status Commit() override {
    KF_TRY(Step("commit"));
    committed = true;
    return {};
  }
  Status Finish() override { return Step("finish"); }
  Status RecordFinished() override { return {}; }

  test::FakeClock clock;
  test::FakeNetwork network;
  test::FakeRedis first{network, 1};
  test::FakeRedis second{network, 2};
  net::Loop loop{&network};
  config::CutoverOptions options;
  Report status{.state = State::kInSync, .target = "target", .lag = Millis(0)};
  KeyCounts counts{{{0, {10, 10}}}};
  Activity so_far;
  bool shared = false;
  size_t failing_step = SIZE_MAX;
  std::function<void(const std::string&)> before_step;

  std::vector<std::string> taken;
  bool released = false;
  bool committed = false;
};

void CheckIsOneOfTwoOutcomes(const ScriptedCutover& cutover, bool succeeded) {
  CHECK(cutover.committed == succeeded);
  CHECK(cutover.released == succeeded);
  CHECK(cutover.first.paused() == succeeded);
  CHECK(cutover.second.paused() == succeeded);
}

TEST_CASE_FIXTURE(ScriptedCutover,
                  "a cutover drains, counts and releases only while the source is paused") {
  std::vector<std::string> while_paused;
  before_step = [&](const std::string& name) {
    if (paused()) while_paused.push_back(name);
  };
  const auto outcome = Run();
  REQUIRE(outcome.ok());
  CHECK(while_paused == std::vector<std::string>{"reach", "catch up", "count", "obstacle",
                                                 "latest groups", "consent", "release", "look",
                                                 "obstacle", "count", "commit", "finish"});
  CHECK((outcome->keys == 10 && outcome->pause_left == options.pause && outcome->warnings.empty()));
  clock.Advance(options.pause - Millis(1));
  CHECK(paused());
}

TEST_CASE("whichever step fails, the cutover is done or all is as before") {
  size_t step = 0;
  for (bool reached = true; reached; ++step) {
    CAPTURE(step);
    ScriptedCutover cutover;
    cutover.failing_step = step;
    const auto outcome = cutover.Run();
    reached = cutover.taken.size() > step;
    CheckIsOneOfTwoOutcomes(cutover, outcome.ok());
    CHECK(outcome.ok() == (!reached || cutover.taken[step] == "finish"));
    if (outcome.ok()) CHECK(outcome->warnings.size() == (reached ? 1 : 0));
  }
  CHECK(step == 18);
}

TEST_CASE("wherever a connection to the source is cut, the cutover is done or all is as before") {
  const int steps = test::WithACutAtEachStep([](const auto& arm) {
    ScriptedCutover cutover;
    arm(cutover.network);
    const bool succeeded = cutover.Run().ok();
    // A cut in the test for another's pause counts as one, and then ours is left to run out.
    cutover.clock.Advance(std::chrono::seconds(3));
    CHECK(cutover.committed == succeeded);
    CHECK(cutover.released == succeeded);
    CHECK(cutover.first.paused() == succeeded);
    return cutover.network.TakeCut();
  });
  CHECK(steps > 15);
}

TEST_CASE_FIXTURE(ScriptedCutover, "a cutover is called off by what would lose data") {
  std::string cause;
  SUBCASE("a known difference") { status.known_difference = cause = "it differs"; }
  SUBCASE("missing keys") {
    counts.databases[0].target = 9;
    cause = "1 key fewer";
  }
  SUBCASE("a write that gets past the pause") {
    before_step = [&](const std::string& name) {
      so_far.client_writes += name == "release" ? 1 : 0;
    };
    cause = "took writes";
  }
  SUBCASE("a pause that has run out") {
    before_step = [&](const std::string& name) {
      clock.Advance(Millis(name == "release" ? 3000 : 0));
    };
    cause = "ran out";
  }
  CHECK(Run().status().message().find(cause) != std::string::npos);
  CheckIsOneOfTwoOutcomes(*this, false);
}

TEST_CASE_FIXTURE(ScriptedCutover, "--force goes past a difference and missing keys, and says so") {
  status.known_difference = "it differs";
  counts.databases[0].target = 9;
  options.force = true;
  CHECK(Run()->warnings == std::vector<std::string>{"forced, although it differs",
                                                    "the target has 1 key fewer than the source"});
}

TEST_CASE_FIXTURE(ScriptedCutover, "a pause that another sidecar may rely on is not lifted") {
  shared = true;
  counts.databases[0].target = 9;
  CHECK_FALSE(Run().ok());
  CHECK(paused());
}

TEST_CASE_FIXTURE(ScriptedCutover, "a source that cannot pause must fall quiet") {
  second.version = "6.0.9";
  SUBCASE("and does") { CHECK_FALSE(Run()->paused); }
  SUBCASE("and does not") {
    before_step = [&](const std::string&) { ++so_far.client_writes; };
    CHECK(Run().status().message().starts_with("the source still takes writes"));
    CHECK_FALSE(Took("release"));
  }
  CHECK_FALSE(first.paused());
}

}  // namespace

}  // namespace keyferry::migrate
