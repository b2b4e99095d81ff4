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
  enum class Plan { kFinish, kFailEarly, kHang, kFailLate };

  explicit ScriptedSidecar(Plan plan) {
    REQUIRE(mkdtemp(dir.data()) != nullptr);
    auto listener = net::Listener::OnUnix(SocketPath(dir));
    REQUIRE(listener.ok());
    server_.emplace(std::move(*listener), [this, plan](net::Loop& loop, const control::Request&,
                                                       const control::Channel& client) {
      if (plan == Plan::kFailEarly) return ControlReply::From(Error(Code::kFailed, "early"));
      const Status go = plan == Plan::kHang ? loop.Sleep(net::kForever) : client.await_go(10s);
      if (!go.ok()) return ControlReply::From(go);
      went = true;
      if (plan == Plan::kFailLate) return ControlReply::From(Error(Code::kFailed, "late"));
      return ControlReply{.outcome = {{.paused = true, .pause_left = 60s, .keys = 5}}};
    });
  }
  ~ScriptedSidecar() {
    server_.reset();
    rmdir(dir.c_str());
  }

  std::string dir = "/tmp/keyferry-XXXXXX";
  std::atomic<bool> went = false;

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
        CutOverTogether(loop, {{good.dir}, {bad.dir}}, {.timeout = 200ms}).status();
    CHECK_MESSAGE(status.message().starts_with("no cutover: " + bad.dir), status.message());
    CHECK_FALSE(good.went);
  }
}

TEST_CASE("a failure after the go names what was cut over and what is left") {
  const ScriptedSidecar good(Plan::kFinish);
  const ScriptedSidecar bad(Plan::kFailLate);
  net::Loop loop;
  const std::string message = CutOverTogether(loop, {{good.dir}, {bad.dir}}, {}).status().message();
  CHECK(message.starts_with("only a part was cut over (" + good.dir + ")"));
  CHECK(message.find("`keyferry cutover --dir " + bad.dir + "`") != std::string::npos);
}

}  // namespace
}  // namespace keyferry::cli
