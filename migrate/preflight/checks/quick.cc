#include "migrate/preflight/checks/quick.h"

#include "core/base/log.h"
#include "migrate/preflight/checks/permissions.h"
#include "migrate/preflight/checks/rules.h"

namespace keyferry::migrate::check {
namespace {

Status Find(Deployments& sides, const config::Options& options, FindingList& findings) {
  Facts facts{options};
  for (size_t i = 0; i < sides.source_count(); ++i) KF_TRY(Survey(sides.source(i), facts.sources));
  KF_TRY(Survey(sides.target(), facts.targets));
  for (const Side side : {Side::kSource, Side::kTarget}) {
    for (const Master& master : side == Side::kSource ? facts.sources : facts.targets) {
      // The default user is seldom restricted, and probes would only clutter the server's log.
      if (master.address.login.user.empty()) continue;
      KF_TRY(CheckPermissions(sides.target().loop(), side, master.address, options, findings));
    }
  }
  // The watch on the target tells of its role and eviction policy.
  for (const auto judge : {JudgeVersions, JudgeModules, JudgeMemory, JudgeClocks, JudgeDisk}) {
    judge(facts, findings);
  }
  return {};
}

}  // namespace

void WarnOfFindings(Deployments& sides, const config::Options& options) {
  FindingList findings;
  // Whatever stops these checks also stops the migration's own, which say so.
  Find(sides, options, findings).Ignore();
  for (const Finding& finding : findings) {
    if (finding.severity != Severity::kNote)
      log::Warn("{}; cure: {}", finding.message, finding.cure);
  }
}

}  // namespace keyferry::migrate::check
