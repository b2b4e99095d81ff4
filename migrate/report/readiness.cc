#include "migrate/report/readiness.h"

#include <algorithm>

namespace keyferry::migrate {
namespace {

using Kind = Readiness::Kind;

Readiness JudgeInSync(const Report& report) {
  std::string reason = "in sync";
  if (!report.last_verify) {
    reason += ", though no verify has been run yet";
  } else if (report.last_verify->equal) {
    reason += report.last_verify->complete
                  ? ", and the last verify found no difference"
                  : ", and the last verify found no difference in the part that it compared";
  }
  if (!report.uncounted.empty())
    reason += "; the key counts are not compared, because " + report.uncounted;
  if (!report.slots_left_out.empty()) reason += "; " + DescribeSlotsLeftOut(report);
  return {Kind::kSafe, reason};
}

Readiness JudgePairs(const std::vector<Report>& pairs) {
  Readiness worst{Kind::kSafe, "every pair is in sync"};
  size_t unsafe = 0;
  for (const Report& pair : pairs) {
    const Readiness each = JudgeReadiness(pair);
    unsafe += each.safe() ? 0 : 1;
    if (each.kind > worst.kind) worst = {each.kind, pair.name + ": " + each.reason};
  }
  if (unsafe > 1)
    worst.reason =
        fmt::format("{} of {} pairs are not ready; {}", unsafe, pairs.size(), worst.reason);
  return worst;
}

}  // namespace

std::string Readiness::Line() const {
  return fmt::format("{} to cut over: {}.", safe() ? "Safe" : "Not safe", reason);
}

Status Readiness::Refusal(bool force) const {
  if (kind == Kind::kImpossible) return {Code::kFailed, reason};
  if (kind != Kind::kRefused || force) return {};
  return Error(Code::kFailed, "{}, or pass --force to cut over all the same", reason);
}

std::string DescribeSlotsLeftOut(const Report& report) {
  if (report.slots_left_out.empty()) return {};
  return fmt::format(report.merged
                         ? fmt::runtime("none of these sidecars migrates slots {} of the source")
                         : fmt::runtime("this sidecar does not migrate slots {} of the source"),
                     report.slots_left_out);
}

Readiness JudgeReadiness(const Report& report) {
  if (report.of_pairs) return JudgePairs(report.pairs);
  for (const SidecarRow& sidecar : report.sidecars) {
    if (!sidecar.state) return {Kind::kImpossible, sidecar.error};
  }
  if (report.target.empty()) return {Kind::kImpossible, "this is a proxy, with no target"};
  if (report.state == State::kFailed) return {Kind::kImpossible, "the migration has failed"};
  if (std::ranges::any_of(
          report.shards, [](const ShardReport& shard) { return shard.source_reset.has_value(); })) {
    return {Kind::kImpossible,
            "the source has been reset; to use the target as it is, stop keyferry and run "
            "`keyferry release TARGET`"};
  }
  if (report.merged && !report.slots_left_out.empty()) {
    return {Kind::kRefused,
            DescribeSlotsLeftOut(report) + "; add the --dir of the sidecar that does"};
  }
  if (report.state == State::kDone) return {Kind::kSafe, "the migration is done"};
  if (!report.known_difference.empty()) return {Kind::kRefused, report.known_difference};
  if (!report.error.empty()) return {Kind::kNotYet, report.error};
  if (report.state == State::kConnecting) return {Kind::kNotYet, "not connected"};
  if (report.state == State::kSnapshot)
    return {Kind::kNotYet, "the snapshot is still being copied"};
  if (!report.lag) return {Kind::kNotYet, "the lag is unknown"};
  if (report.state == State::kCatchingUp) return {Kind::kNotYet, "the target is still catching up"};
  return JudgeInSync(report);
}

}  // namespace keyferry::migrate
