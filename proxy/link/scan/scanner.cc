#include "proxy/link/scan/scanner.h"

#include <mutex>

#include "proxy/base/backoff.h"
#include "proxy/base/log.h"
#include "proxy/base/text.h"
#include "proxy/link/scan/copier.h"

namespace keyferry::scan {
namespace {

using Facts = link::Board::Facts;
using Phase = link::FeedStatus::Phase;

constexpr Millis kReconnectPause{250};
// Each attempt that gets as far as the scan reads every key.
constexpr Millis kFirstScanPause{100};
constexpr Millis kLongestScanPause = std::chrono::seconds(30);
constexpr Millis kSteadyAfter = std::chrono::seconds(10);
// A source that has never been of use is then taken to be a wrong address.
constexpr Millis kFirstAnswerWait = std::chrono::seconds(3);
constexpr Millis kResolvePatience = std::chrono::seconds(2);

}  // namespace

void Scanner::Start() {
  static std::once_flag said;
  std::call_once(said, [] {
    log::Warn(
        "scan mode is weaker than replication: keys are copied one by one, so the target shows "
        "half of a transaction until it has caught up; a restart, a cut connection or a flush "
        "costs a new copy; and WAIT on the source does not count keyferry (docs/scan-mode.md)");
  });
  started_ = SteadyNow();
  source_exists_ = shared_.store.full_syncs() > 0;
  shared_.board.Set(&Facts::protocol, "scan");
  routine_.emplace("scanner", [this](net::Loop& loop) { Run(loop); });
}

void Scanner::Restart() {
  if (routine_) routine_->Restart();
}

link::OffsetProbe Scanner::NewProbe() { return {{"PING", std::to_string(changes_.Record())}}; }

Result<StreamPoint> Scanner::Resolve(net::Loop& loop, const link::OffsetProbe& probe) {
  const uint64_t recording = ParseInt<uint64_t>(probe.args.back()).value_or(0);
  Result<StreamPoint> point = rounds_.AwaitRecorded(loop, recording, kResolvePatience);
  changes_.EndRecording(recording);
  return point;
}

void Scanner::Run(net::Loop& loop) {
  Backoff backoff(kFirstScanPause, kLongestScanPause);
  for (;;) {
    const SteadyTime began = SteadyNow();
    scanned_ = false;
    const Status ended = Attempt(loop);
    shared_.board.Set(&Facts::phase, Phase::kConnecting);
    rounds_.Clear();
    changes_.Clear();
    if (loop.stopping() || !Conclude(ended)) return;
    if (Since(began) > kSteadyAfter) backoff.Reset();
    if (!loop.Sleep(scanned_ ? backoff.Next() : kReconnectPause).ok()) return;
  }
}

bool Scanner::Conclude(Status why) {
  const std::string source = shared_.board.Read().source;
  why = why.In(source.empty() ? "source" : "source " + source);
  if (why.Is(Code::kFailed) || (!source_exists_ && Since(started_) > kFirstAnswerWait)) {
    shared_.board.Set(&Facts::obstacle, why.As(Code::kFailed));
    shared_.board.Set(&Facts::phase, Phase::kFailed);
    return false;
  }
  shared_.board.Set(&Facts::obstacle, why.As(Code::kRetry));
  if (std::exchange(last_logged_, why.message()) != why.message() || scanned_) {
    log::Warn("{}; {}", why.message(), scanned_ ? "all keys will be copied again" : "trying again");
  }
  return true;
}

void Scanner::WarnOnce(bool& warned, std::string_view text) const {
  if (!std::exchange(warned, true)) log::Warn("source {} {}", shared_.board.Read().source, text);
}

Status Scanner::Attempt(net::Loop& loop) {
  const link::FeedOptions& options = shared_.options;
  link::Board& board = shared_.board;
  const auto address = options.locate(loop);
  if (!address.ok()) return source_exists_ ? address.status().As(Code::kRetry) : address.status();
  board.Set(&Facts::source, address->ToString());
  std::shared_ptr<void> turn;
  if (options.snapshot_turn) {
    KF_ASSIGN(turn, options.snapshot_turn(loop));
  }
  KF_ASSIGN(Source source, Source::Connect(loop, *address, options.link.timeout));
  board.Set(&Facts::address, *address);

  Copier::Baseline baseline;
  KF_ASSIGN(baseline.event_setting, source.ReadEventSetting());
  KF_ASSIGN(std::string pattern, PatternFor(baseline.event_setting));
  Subscriber subscriber({*address, std::move(pattern), options.link.timeout}, changes_,
                        board.link_heard);
  KF_TRY(subscriber.CatchUp(loop));
  KF_ASSIGN(baseline.calls, source.ReadSilentCalls());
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

  source_exists_ = scanned_ = true;
  board.Set(&Facts::obstacle, {});
  board.Set(&Facts::phase, Phase::kSnapshot);
  Copier copier({shared_, loop, source, subscriber, changes_, rounds_}, std::move(baseline));
  KF_TRY(copier.WriteBase());
  turn.reset();
  board.Set(&Facts::phase, Phase::kStreaming);
  return copier.Follow();
}

}  // namespace keyferry::scan
