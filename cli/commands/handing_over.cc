#include "cli/commands/handing_over.h"

#include <thread>

#include "cli/output/console.h"
#include "cli/output/findings_text.h"
#include "cli/process/hook.h"
#include "config/address.h"
#include "core/base/log.h"

namespace keyferry::cli {
namespace {

using migrate::CutoverOutcome;
using migrate::Report;

constexpr Millis kHookPoll{2};
constexpr int kHookNotRun = 127;  // As a shell reports a command that it cannot find.

std::map<std::string, std::string> HookFacts(const Report& report, const CutoverOutcome& outcome) {
  const config::Parsed<config::Address> target = config::ParseAddress(report.target);
  const bool has_port = target.ok() && target->kind == config::Address::Kind::kTcp;
  return {{"KEYFERRY_PAIR", report.name},
          {"KEYFERRY_SOURCE", report.source},
          {"KEYFERRY_TARGET", report.target},
          {"KEYFERRY_TARGET_HOST", has_port ? target->tcp.host : ""},
          {"KEYFERRY_TARGET_PORT", has_port ? std::to_string(target->tcp.port) : ""},
          {"KEYFERRY_KEYS", std::to_string(outcome.keys)},
          {"KEYFERRY_PAUSED", outcome.paused ? "1" : "0"},
          {"KEYFERRY_PAUSE_LEFT_MS", std::to_string(outcome.pause_left.count())}};
}

}  // namespace

Status CheckCanHandOver(const Muster& muster) {
  KF_TRY(muster.AllRunning());
  for (const SidecarReport& each : muster.sidecars) {
    if (each.report.target.empty() && !each.report.of_pairs)
      return Error(Code::kUsage, "keyferry {} is a proxy, with no target to cut over to",
                   each.place.where());
  }
  return {};
}

Status Consent(const Invocation& invocation, const std::string& question, std::string_view what) {
  if (invocation.options.yes) return {};
  if (!CanAsk())
    return Error(Code::kUsage, "there is no terminal to confirm the {} on; pass --yes", what);
  return Confirm(invocation.loop, question)
             ? Status()
             : Error(Code::kStopped, "no {}: not confirmed, and the migration goes on", what);
}

std::string Afterthoughts(const CutoverOutcome& outcome) {
  std::string text;
  for (const std::string& warning : outcome.warnings) text += "; warning: " + warning;
  for (const migrate::check::Finding& finding : outcome.findings) {
    if (finding.severity != migrate::check::Severity::kNote)
      text += fmt::format("; {}: {}", NameOf(finding.severity), finding.message);
  }
  return text;
}

// A hook is not cut short, by us or by a first signal: it may be halfway through the clients.
// The time that it takes comes off the pause.
int RunHook(const std::string& command, const Report& report, CutoverOutcome& outcome) {
  const SteadyTime pause_end = SteadyNow() + outcome.pause_left;
  log::Info("running the hook");
  const Result<Hook> hook = Hook::Start(command, HookFacts(report, outcome));
  if (!hook.ok()) {
    log::Warn("{}", hook.status().message());
    return kHookNotRun;
  }
  while (true) {
    const std::optional<int> status = hook->Poll();
    const bool was_paused = outcome.pause_left > Millis(0);
    outcome.pause_left = std::max(Until(pause_end), Millis(0));
    if (status) return *status;
    if (was_paused && outcome.pause_left == Millis(0)) {
      log::Warn("the pause has ended while the hook still runs; the source takes writes again");
    }
    std::this_thread::sleep_for(kHookPoll);
  }
}

}  // namespace keyferry::cli
