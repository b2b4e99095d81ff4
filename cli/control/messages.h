// What travels over the control socket: one request, then replies until the last. Each is a line
// of JSON. A further line from the client, other than kGoLine, cancels the request; so does
// closing the connection.
#pragma once

#include <algorithm>
#include <optional>
#include <string>

#include "cli/control/record.h"
#include "config/options.h"
#include "core/base/status.h"
#include "core/net/stream.h"
#include "migrate/handover/joint_promise.h"
#include "migrate/report/cutover_outcome.h"
#include "migrate/report/status_report.h"
#include "migrate/report/verify_findings.h"

namespace keyferry::cli::control {

// Raised only by a change that the other side could misread; unknown fields are ignored.
inline constexpr int kVersion = 1;

// The client's answer to ControlReply::ready. From then on the job runs to its end, client or no
// client.
inline constexpr std::string_view kGoLine = "go\n";

// kJointCutover says when it is ready, and does nothing final before the client says go. It then
// makes its promise, says so again, and takes a second go as the decision. kSwitch says that it is
// ready before it records the switch, and again after it, for the client to run the hook.
enum class Command {
  kStatus,
  kWait,
  kVerify,
  kCutover,
  kJointCutover,
  kRewrite,
  kLimit,
  kResync,
  kSwitch,
  kFinish,
  kSettle,
  kRecord,
  kGateway
};

struct Request {
  Command command = Command::kStatus;
  Millis timeout{0};  // For kWait.
  config::VerifyOptions verify;
  config::CutoverOptions cutover;
  config::SwitchOptions switching;
  config::RateOptions rate;
  migrate::JointOrder joint;
  std::optional<gateway::GatewayAnswer> gateway;
  // For a process with pairs. kStatus, kWait and kLimit act on all that match any of `only`, and
  // the rest on one `pair`.
  std::string pair;
  std::vector<std::string> only;
};

struct VerifyProgress {
  uint64_t done = 0;
  uint64_t total = 0;
};

struct ControlReply {
  // On the way, one at a time.
  std::optional<migrate::Difference> difference;
  std::optional<VerifyProgress> progress;
  std::string step;
  bool ready = false;

  bool last = false;
  Code code = Code::kOk;
  std::string error;
  std::optional<migrate::Report> report;
  std::optional<migrate::Findings> findings;
  std::optional<migrate::CutoverOutcome> outcome;
  std::optional<MigrationRecord> record;
  std::optional<gateway::GatewayOrder> order;
  std::vector<migrate::Difference>
      differences;  // The first, for a client that gets only this reply.

  static ControlReply From(const Status& status) {
    return {.code = status.code(), .error = status.message()};
  }
  [[nodiscard]] Status status() const { return code == Code::kOk ? Status() : Status(code, error); }
};

// The next line, without its end. kDamaged if it is longer than `limit`.
inline Result<std::string> ReadLine(net::Stream& stream, size_t limit, Millis timeout) {
  const SteadyTime end = SteadyNow() + timeout;
  while (true) {
    const size_t length = stream.input().find('\n');
    if (std::min(length, stream.input().size()) > limit) {
      return Error(Code::kDamaged, "a message is longer than the limit of {} bytes", limit);
    }
    if (length != std::string_view::npos) {
      std::string line(stream.input().substr(0, length));
      stream.Consume(length + 1);
      return line;
    }
    KF_TRY(stream.Fill(Until(end)));
  }
}

}  // namespace keyferry::cli::control
