#include "cli/sidecars/settlement.h"

#include <algorithm>

#include "cli/control/control_client.h"
#include "cli/sidecars/muster.h"
#include "core/base/log.h"

namespace keyferry::cli {
namespace {

using Verdict = migrate::JointOrder::Verdict;

// A sidecar gives up on a command that it no longer hears a little after that command's timeout.
constexpr Millis kSettleAllowance = std::chrono::seconds(10);

// Tells those that run, and takes in what they answer.
void TellAll(net::Loop& loop, std::vector<SidecarReport>& sidecars, const std::string& id,
             Verdict verdict, Millis timeout) {
  InParallel(
      loop, sidecars.size(),
      [&](net::Loop& lane, size_t i) {
        SidecarReport& sidecar = sidecars[i];
        if (sidecar.ended || !sidecar.silence.ok()) return;
        const auto reply = control::Ask(lane, sidecar.place,
                                        {.command = control::Command::kSettle,
                                         .timeout = timeout,
                                         .joint = {.id = id, .verdict = verdict}},
                                        {}, timeout + kSettleAllowance);
        sidecar.silence = reply.ok() ? reply->status().In(sidecar.place.name()) : reply.status();
        if (reply.ok()) sidecar.report = reply->report.value_or(sidecar.report);
      },
      sidecars.size());
}

Status FirstSilence(const std::vector<SidecarReport>& sidecars) {
  for (const SidecarReport& sidecar : sidecars) KF_TRY(sidecar.silence);
  return {};
}

bool Waits(const SidecarReport& sidecar) {
  return sidecar.report.joint_cutover && !sidecar.report.joint_cutover->dismissed;
}

}  // namespace

bool IsUnsettled(const std::vector<SidecarReport>& sidecars) {
  return std::ranges::any_of(sidecars, Waits);
}

Result<std::optional<DecidedCutover>> Settle(net::Loop& loop, std::vector<SidecarReport> sidecars,
                                             const config::CutoverOptions& options) {
  const Millis timeout = options.timeout + kSettleAllowance;
  log::Info("an earlier cutover was cut short; asking how far it came");
  TellAll(loop, sidecars, "", Verdict::kAsk, timeout);
  const auto waiting = std::ranges::find_if(sidecars, Waits);
  if (waiting == sidecars.end()) return std::optional<DecidedCutover>();
  const migrate::JointReport joint = waiting->report.joint_cutover.value_or(migrate::JointReport());
  const auto has_made_it = [&](const SidecarReport& each) {
    const auto& own = each.report.joint_cutover;
    return own && own->id == joint.id && own->made;
  };
  if (std::ranges::none_of(sidecars, has_made_it)) {
    const auto decider = std::ranges::find(
        sidecars, joint.decider, [](const SidecarReport& each) { return each.report.id; });
    if (decider == sidecars.end() || decider->ended || !decider->silence.ok()) {
      const Status silence = FirstSilence(sidecars);
      return Error(Code::kFailed,
                   "only the first sidecar of the earlier cutover knows whether that was decided, "
                   "and {}; do not move the clients",
                   silence.ok() ? "it is not among these, or does not run" : silence.message());
    }
    log::Info("it was not decided, and is undone");
    TellAll(loop, sidecars, joint.id, Verdict::kAbort, timeout);
    KF_TRY(FirstSilence(sidecars).In("no cutover"));
    return std::optional<DecidedCutover>();
  }
  log::Info("it was decided, and is completed");
  TellAll(loop, sidecars, joint.id, Verdict::kCommit, timeout);
  WallTime pause_ends = joint.pause_ends;
  uint64_t keys = 0;
  for (const SidecarReport& each : sidecars) {
    pause_ends = std::min(pause_ends, each.report.joint_cutover.value_or(joint).pause_ends);
    keys = std::max(keys, each.report.target_keys.value_or(0));
  }
  const migrate::CutoverOutcome outcome{
      .paused = true,
      .pause_left = std::max(pause_ends - WallNow(), Millis(0)),
      .keys = keys,
      .warnings = {"this completes an earlier cutover, whose figures are not known here"}};
  return std::optional(DecidedCutover{outcome, joint.id, FirstSilence(sidecars)});
}

void Dismiss(net::Loop& loop, const std::vector<SidecarReport>& sidecars,
             const std::string& joint_id) {
  std::vector<SidecarReport> told = sidecars;
  // One of a release that makes no promises has ended by itself.
  std::erase_if(told, [](const SidecarReport& each) {
    return each.report.id.empty() && !each.report.joint_cutover;
  });
  loop.Resume();
  TellAll(loop, told, joint_id, Verdict::kDismiss, kSettleAllowance);
  if (const Status silence = FirstSilence(told); !silence.ok())
    log::Warn("{}; it is cut over, and can be stopped by hand", silence.message());
}

}  // namespace keyferry::cli
