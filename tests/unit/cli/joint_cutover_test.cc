#include "cli/sidecars/joint_cutover.h"

#include <doctest/doctest.h>
#include <unistd.h>

#include <cstdlib>

#include "cli/control/control_server.h"
#include "cli/control/folder_lock.h"

namespace keyferry::cli {
namespace {

using namespace std::literals;
using control::ControlReply;

// For the failures at exact moments that real sidecars cannot be made to give.
class ScriptedSidecar {
 public:
  enum class Plan { kFinish, kFailEarly, kHang, kFailToPromise, kFailToCommit, kOfEarlierRelease };

  explicit ScriptedSidecar(Plan plan) {
    REQUIRE(mkdtemp(dir.data()) != nullptr);
    auto listener = net::Listener::OnUnix(SocketPath(dir));
    REQUIRE(listener.ok());
    server_.emplace(std::move(*listener), [this, plan](net::Loop& loop, const control::Request&,
                                                       const control::Channel& client) {
      if (plan == Plan::kFailEarly) return ControlReply::From(Error(Code::kFailed, "early"));
      const Status go = plan == Plan::kHang ? loop.Sleep(net::kForever) : client.await_go(10s);
      if (!go.ok()) return ControlReply::From(go);
      if (plan == Plan::kFailToPromise) return ControlReply::From(Error(Code::kFailed, "late"));
      const Status decided = plan == Plan::kOfEarlierRelease ? Status() : client.await_go(10s);
      told_no = decided.Is(Code::kFailed);
      if (!decided.ok()) return ControlReply::From(decided);
      if (plan == Plan::kFailToCommit) return ControlReply::From(Error(Code::kFailed, "disk"));
      went = true;
      return ControlReply{.outcome = {{.paused = true, .pause_left = 60s, .keys = 5}}};
    });
  }
  ~ScriptedSidecar() {
    server_.reset();
    rmdir(dir.c_str());
  }

  std::string dir = "/tmp/keyferry-XXXXXX";
  std::atomic<bool> went = false;
  std::atomic<bool> told_no = false;

 private:
  std::optional<control::ControlServer> server_;
};

using Plan = ScriptedSidecar::Plan;

TEST_CASE("no sidecar goes on unless all are ready") {
  for (const Plan plan : {Plan::kFailEarly, Plan::kHang}) {
    const ScriptedSidecar good(Plan::kFinish);
    const ScriptedSidecar bad(plan);
    net::Loop loop;
    const Status status =
        CutOverTogether(loop, {{{good.dir}}, {{bad.dir}}}, {.timeout = 200ms}).status();
    CHECK_MESSAGE(status.message().starts_with("no cutover: " + bad.dir), status.message());
    CHECK_FALSE(good.went);
  }
}

TEST_CASE("if the decider cannot record the cutover, the others are told no") {
  const ScriptedSidecar decider(Plan::kFailToCommit);
  const ScriptedSidecar other(Plan::kFinish);
  net::Loop loop;
  CHECK(CutOverTogether(loop, {{{decider.dir}}, {{other.dir}}}, {})
            .status()
            .message()
            .starts_with("no cutover"));
  CHECK(other.told_no);
  CHECK_FALSE(other.went);
}

TEST_CASE("once the decider has recorded it, the cutover stands") {
  const ScriptedSidecar decider(Plan::kFinish);
  const ScriptedSidecar other(Plan::kFailToCommit);
  net::Loop loop;
  const Result<DecidedCutover> made = CutOverTogether(loop, {{{decider.dir}}, {{other.dir}}}, {});
  REQUIRE(made.ok());
  CHECK(made->unconfirmed.message() == other.dir + ": disk");
}

TEST_CASE("a sidecar that makes no promises is named if it has gone ahead alone") {
  const ScriptedSidecar old(Plan::kOfEarlierRelease);
  const ScriptedSidecar bad(Plan::kFailToPromise);
  net::Loop loop;
  const std::string message =
      CutOverTogether(loop, {{{old.dir}}, {{bad.dir}}}, {}).status().message();
  CHECK(message.starts_with("only a part was cut over (" + old.dir + ")"));
}

}  // namespace
}  // namespace keyferry::cli
