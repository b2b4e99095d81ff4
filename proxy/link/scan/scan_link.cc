#include "proxy/link/scan/scan_link.h"

#include <mutex>

#include "core/base/log.h"
#include "core/base/text.h"
#include "core/net/retry.h"
#include "proxy/link/scan/copier.h"
#include "proxy/link/source/link_status.h"

namespace keyferry::scan {
namespace {

using Facts = link::LinkStatus::Facts;
using Phase = link::FeedStatus::Phase;

constexpr Millis kReconnectPause{250};
constexpr Millis kHeldPause = std::chrono::seconds(1);
// Each attempt that gets as far as the scan reads every key.
constexpr Millis kFirstScanPause{100};
constexpr Millis kLongestScanPause = std::chrono::seconds(30);
constexpr Millis kSteadyAfter = std::chrono::seconds(10);
constexpr Millis kResolveTimeout = std::chrono::seconds(2);

}  // namespace

void ScanLink::Start() {
  static std::once_flag said;
  std::call_once(said, [] {
    log::Warn(
        "scan mode is weaker than replication: keys are copied one by one, so the target shows "
        "half of a transaction until it has caught up; a restart, a cut connection or a flush "
        "costs a new copy; and WAIT on the source does not count keyferry (docs/scan-mode.md)");
  });
  feed_.link_status.Set(&Facts::protocol, "scan");
  task_.emplace("scanner", [this](net::Loop& loop) { Run(loop); });
}

void ScanLink::Restart() {
  if (task_) task_->Restart();
}

std::optional<Offset> ScanLink::SourceOffset(const aof::View& view) const {
  const auto end = rounds_.end();
  const bool known = end && end->epoch == view.epoch &&
                     Since(feed_.link_status.link_heard) < link::kSilenceNamedAfter;
  return known ? std::optional(end->offset) : std::nullopt;
}

std::optional<Millis> ScanLink::AgeOf(Offset offset) const {
  return SourceOffset(feed_.store.view()) ? rounds_.AgeOf(offset) : std::nullopt;
}

Status ScanLink::Suspicion(const Facts&, const aof::View&) const {
  const Millis silence = Since(feed_.link_status.link_heard);
  return silence > link::kSilenceNamedAfter ? link::Silence(silence) : Status();
}

OffsetProbe ScanLink::NewProbe() { return {{"PING", std::to_string(changes_.Record())}}; }

Result<StreamPoint> ScanLink::Resolve(net::Loop& loop, const OffsetProbe& probe, std::string_view) {
  const uint64_t recording = ParseInt<uint64_t>(probe.args.back()).value_or(0);
  Result<StreamPoint> point = rounds_.AwaitRecorded(loop, recording, kResolveTimeout);
  changes_.EndRecording(recording);
  return point;
}

void ScanLink::Run(net::Loop& loop) {
  net::Backoff backoff(kFirstScanPause, kLongestScanPause);
  for (;;) {
    const SteadyTime began = SteadyNow();
    scanned_ = false;
    const Status ended = Attempt(loop);
    feed_.link_status.Set(&Facts::phase, Phase::kConnecting);
    rounds_.Clear();
    changes_.Clear();
    if (loop.stopping()) return;
    if (!reconnects_.Conclude(ended, scanned_ ? "all keys will be copied again" : "trying again"))
      return;
    if (Since(began) > kSteadyAfter) backoff.Reset();
    const Millis pause = link::HeldReset(feed_.store) ? kHeldPause : kReconnectPause;
    if (!loop.Sleep(scanned_ ? backoff.Next() : pause).ok()) return;
  }
}

void ScanLink::WarnOnce(bool& warned, std::string_view text) const {
  if (!std::exchange(warned, true))
    log::Warn("source {} {}", feed_.link_status.Read().source, text);
}

Status ScanLink::Attempt(net::Loop& loop) {
  const link::FeedOptions& options = feed_.options;
  link::LinkStatus& link_status = feed_.link_status;
  KF_ASSIGN(std::shared_ptr<void> turn, link::AwaitTurn(options, loop));
  KF_ASSIGN(const config::Address address, reconnects_.Locate(loop));
  KF_ASSIGN(ScannedServer source, ScannedServer::Connect(loop, address, options.link.timeout));
  link_status.Set(&Facts::address, address);

  Copier::Baseline baseline;
  KF_ASSIGN(baseline.event_setting, source.ReadEventSetting());
  KF_ASSIGN(std::string pattern, PatternFor(baseline.event_setting));
  Subscriber subscriber({address, std::move(pattern), options.link.timeout}, changes_,
                        link_status.link_heard);
  KF_TRY(subscriber.CatchUp(loop));
  KF_ASSIGN(baseline.calls, source.ReadSilentCalls());
  KF_ASSIGN(const link::SourceInfo source_info, source.ReadSourceInfo());
  KF_ASSIGN(const bool judged, link::ResetGuard(feed_).Check(loop, source_info));
  if (!judged) return Error(Code::kRetry, "it is still loading its data");
  if (!baseline.event_setting) {
    WarnOnce(warned_of_config_,
             "forbids CONFIG, so keyferry cannot check notify-keyspace-events: unless it includes "
             "A and E, writes are missed. Run `keyferry verify` before the cutover");
  }
  if (!baseline.calls) {
    WarnOnce(warned_of_statistics_,
             "does not give INFO commandstats, so keyferry cannot see a flush, a SWAPDB, or "
             "changes to functions and consumer groups. Run `keyferry verify` before the cutover");
  }

  scanned_ = true;
  reconnects_.NoteAnswer();
  reconnects_.NoteSuccess();
  link_status.Set(&Facts::obstacle, {});
  link_status.Set(&Facts::phase, Phase::kSnapshot);
  Copier copier({feed_, loop, source, subscriber, changes_, rounds_}, std::move(baseline));
  KF_TRY(copier.WriteBase());
  turn.reset();
  link_status.Set(&Facts::phase, Phase::kStreaming);
  return copier.Follow();
}

}  // namespace keyferry::scan
