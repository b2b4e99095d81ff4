#include "migrate/handover/sentinel_view.h"

#include "core/base/text.h"
#include "core/client/sentinel.h"
#include "migrate/handover/source_pause.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kBetweenSentinelLooks{100};
// A pause outlasts a keyferry that dies by its lease.
constexpr Millis kLeastDownAfter = SourcePause::kLease + std::chrono::seconds(2);

}  // namespace

SentinelView::SentinelView(net::Loop& loop, const config::Address& side)
    : loop_(loop), side_(side) {}

Status SentinelView::Assess(bool will_be_paused, check::FindingList& findings) {
  if (side_.kind != config::Address::Kind::kSentinel) {
    if (Node server(loop_, side_, {"server", kSentinelTimeout}); HasSentinels(server)) {
      findings.push_back({check::Severity::kWarning, "switch-sentinel",
                          "Sentinel watches " + server.name() + ", and a failover would go unseen",
                          "make sure that none is under way, and that down-after-milliseconds is " +
                              std::to_string(kLeastDownAfter.count()) + " or more"});
    }
    return {};
  }
  KF_ASSIGN(const config::Address master, LocateMaster(loop_, side_));
  master_ = master.tcp;
  sentinels_.clear();
  for (const config::HostPort& node : side_.sentinels) {
    Node sentinel(loop_, SentinelAt(side_, node), {"sentinel", kSentinelTimeout});
    const Result<Reply> view = sentinel.Call({"SENTINEL", "master", side_.master_name});
    if (view.status().Is(Code::kStopped)) return view.status();
    if (!view.ok()) {
      findings.push_back({check::Severity::kWarning, "switch-sentinel",
                          "a failover could go unseen: " + view.status().message(),
                          "let keyferry run SENTINEL MASTER on each Sentinel"});
      continue;
    }
    const Millis down_after(ParseInt(view->Field("down-after-milliseconds").text()).value_or(0));
    if (will_be_paused && down_after < kLeastDownAfter) {
      findings.push_back(
          {check::Severity::kProblem, "switch-sentinel",
           fmt::format("{} takes a master for dead after a pause of {} ms, so it could fail over "
                       "and lose writes if keyferry died in a switch",
                       sentinel.name(), down_after.count()),
           fmt::format("run SENTINEL SET {} down-after-milliseconds {} there",
                       Printable(side_.master_name), kLeastDownAfter.count())});
    }
    sentinels_.push_back(std::move(sentinel));
  }
  return {};
}

Status SentinelView::CheckSettled() {
  Status doubt;
  size_t naming_another = 0;
  for (Node& sentinel : sentinels_) {
    sentinel.CheckIdle().Ignore();
    KF_ASSIGN(const Reply view, sentinel.Call({"SENTINEL", "master", side_.master_name}));
    const std::string_view flags = view.Field("flags").text();
    const config::HostPort named{std::string(view.Field("ip").text()),
                                 ParseInt<uint16_t>(view.Field("port").text()).value_or(0)};
    if (named != master_) ++naming_another;
    if (named != master_ || Contains(flags, "_down") || Contains(flags, "failover")) {
      doubt = Error(Code::kRetry, "{} is failing {} over, or takes it for dead", sentinel.name(),
                    master_.ToString());
    }
  }
  if (naming_another > 0 && naming_another == sentinels_.size())
    return Error(Code::kFailed, "Sentinel has failed {} over; switch again", master_.ToString());
  return doubt;
}

Status SentinelView::AwaitSettled(SteadyTime give_up) {
  for (;;) {
    Status settled = CheckSettled();
    if (!settled.Is(Code::kRetry) || SteadyNow() > give_up) return settled;
    KF_TRY(loop_.Sleep(kBetweenSentinelLooks));
  }
}

}  // namespace keyferry::migrate
