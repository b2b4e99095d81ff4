#include "cli/sidecars/muster.h"

#include <algorithm>

#include "cli/control/control_client.h"
#include "cli/control/folder_lock.h"
#include "core/base/text.h"
#include "core/net/fan_out.h"

namespace keyferry::cli {
namespace {

constexpr size_t kSidecarsAtOnce = 128;

SidecarReport AskOne(net::Loop& loop, const control::Whereabouts& place,
                     const std::vector<std::string>& only) {
  Result<migrate::Report> live = control::AskForReport(loop, place, only);
  if (live.ok()) return {place, std::move(*live)};
  if (place.at || !live.status().Is(Code::kGone)) return {place, {}, live.status()};
  Result<migrate::Report> last = ReadLastReport(place.dir);
  if (last.ok()) return {place, std::move(*last), {}, /*ended=*/true};
  return {place, {}, last.status().Is(Code::kGone) ? live.status() : last.status()};
}

}  // namespace

bool Muster::of_pairs() const {
  return std::ranges::any_of(sidecars,
                             [](const SidecarReport& each) { return each.report.of_pairs; });
}

Status Muster::AllRunning() const {
  for (const SidecarReport& each : sidecars) {
    KF_TRY(each.silence);
    if (each.ended) return control::HasEnded(each.place.dir, each.report);
  }
  return {};
}

Result<Muster> CallMuster(net::Loop& loop, const std::vector<control::Whereabouts>& places,
                          const std::vector<std::string>& only) {
  std::vector<SidecarReport> sidecars(places.size());
  InParallel(
      loop, places.size(),
      [&](net::Loop& lane, size_t i) { sidecars[i] = AskOne(lane, places[i], only); },
      kSidecarsAtOnce);
  if (loop.stopping()) return Error(Code::kStopped, "interrupted");
  return Choose(std::move(sidecars), only);
}

Result<Muster> Choose(std::vector<SidecarReport> sidecars, const std::vector<std::string>& only) {
  Muster muster{std::move(sidecars)};
  if (only.empty()) return muster;
  for (SidecarReport& each : muster.sidecars) {
    migrate::Report& report = each.report;
    if (!each.silence.ok()) continue;
    if (!report.of_pairs)
      return Error(Code::kUsage, "--only chooses among pairs, and keyferry {} has none",
                   each.place.where());
    std::erase_if(report.pairs,
                  [&](const migrate::Report& pair) { return !IsChosen(only, pair.name); });
    const std::vector<std::string> warnings = report.warnings;
    report = SumUpPairs(std::move(report.pairs));
    report.warnings = warnings;
  }
  const std::vector<SidecarReport> pairs = SplitIntoPairs(muster.sidecars);
  for (const std::string& glob : only) {
    const auto may_match = [&](const SidecarReport& pair) {
      return !pair.silence.ok() || IsChosen({glob}, pair.report.name);
    };
    if (std::ranges::none_of(pairs, may_match))
      return Error(Code::kUsage, "--only {} matches the name of no pair", Quote(glob));
  }
  return muster;
}

void InParallel(net::Loop& loop, size_t count, const std::function<void(net::Loop&, size_t)>& work,
                size_t most_at_once) {
  std::atomic<size_t> next = 0;
  const auto take_turns = [&](net::Loop& lane, size_t) {
    for (size_t item = next++; item < count; item = next++) work(lane, item);
    return Status();
  };
  // What a lane without a thread has left is done here.
  net::FanOut(loop, std::min(count, most_at_once), most_at_once).Run(take_turns).Ignore();
  take_turns(loop, 0).Ignore();
}

}  // namespace keyferry::cli
