#include "proxy/link/psync/stream_receiver.h"

#include <algorithm>

#include "core/base/log.h"
#include "core/base/text.h"
#include "core/net/crew.h"
#include "core/resp/encode.h"
#include "proxy/aof/syncer.h"

namespace keyferry::link {
namespace {

// Under a second, so that the source never shows a lag of 2 or reaches a repl-timeout of 1.
constexpr Millis kAckInterval{500};
constexpr Millis kAckIntervalOfDoze{950};
constexpr Millis kHurriedAckInterval{20};
constexpr Millis kHurryFor = std::chrono::seconds(1);
// Beyond this, a stream's input is not sure to grow except through Fill.
constexpr size_t kSmallInputBytes = 128 << 10;

// An idle source sends only its PING, and the greetings of its Sentinels.
bool IsSignOfLife(std::string_view bytes) {
  constexpr size_t kMostBytes = 512;
  return bytes.size() <= kMostBytes && std::ranges::count(bytes, '*') <= 1 &&
         (bytes.empty() || bytes.starts_with("*1\r\n$4\r\n") ||
          Contains(bytes, "__sentinel__:hello"));
}

}  // namespace

StreamReceiver::StreamReceiver(const FeedParts& feed, net::Stream& stream, const aof::Tip& from,
                               Manner manner)
    : feed_(feed),
      stream_(stream),
      epoch_(from.epoch),
      manner_(manner),
      rewriter_([this](Offset offset) { return feed_.source_position.TimeAt(offset); }),
      state_{from.offset, from.db},
      hurry_until_(SteadyNow() + (manner.held_back ? kHurryFor : Millis(0))) {}

Status StreamReceiver::Run() {
  feed_.link_status.link_heard = SteadyNow();
  for (;;) {
    const Status drained = Drain();
    AcknowledgeIfDue();
    if (drained.Is(Code::kNoSpace)) {
      KF_TRY(AwaitSpace(drained));
      continue;
    }
    KF_TRY(drained);
    if (std::exchange(starved_, false)) feed_.link_status.Set(&LinkStatus::Facts::obstacle, {});
    KF_TRY(AwaitInput());
  }
}

Status StreamReceiver::Drain() {
  if (!IsSignOfLife(stream_.input())) net::Crew::RouseCurrent();
  const RewrittenStream& rewritten = rewriter_.Feed(stream_.input(), state_);
  for (const RewrittenStream::Part& part : rewritten.parts) {
    if (!part.piece.bytes.empty()) {
      KF_TRY(
          feed_.store.writer().Append(part.piece, feed_.source_position.TimeAt(part.after.offset)));
      hurry_until_ = {};
    }
    stream_.Consume(part.used);
    if (part.used > 0) state_ = part.after;
    if (&part != rewritten.parts.data()) continue;
    for (const Marker& marker : rewritten.markers)
      feed_.source_position.ObserveMarker(epoch_, marker);
    if (rewritten.ack_request) OnAckRequest(*rewritten.ack_request);
  }
  return rewritten.has_more ? Drain() : rewritten.problem;
}

// The link stays up: the source's buffer for it holds far more than its backlog would.
Status StreamReceiver::AwaitSpace(const Status& full) {
  rewriter_.Reset();
  if (!std::exchange(starved_, true)) {
    log::Warn("{}; the AOF ends whole at offset {}, and waits for space", full.message(),
              feed_.store.view().received.value());
  }
  feed_.link_status.Set(&LinkStatus::Facts::obstacle, full);
  feed_.link_status.link_heard = SteadyNow();
  return stream_.loop().Sleep(kSpaceRetryPause);
}

Status StreamReceiver::AwaitInput() {
  const size_t before = stream_.input().size();
  const SteadyTime started = SteadyNow();
  const Millis limit = std::min(Until(next_ack_), kAckIntervalOfDoze);
  const auto moved = [&] {
    return stream_.input().size() > before || !stream_.state().ok() || Confirmed() != acknowledged_;
  };
  const bool heed_target = awaiting_ && before < kSmallInputBytes && stream_.state().ok();
  const Status waited = heed_target ? stream_.loop().WaitUntil(moved, limit) : stream_.Fill(limit);
  if (stream_.loop().stopping()) return {Code::kStopped, "stopped"};
  const SteadyTime now = SteadyNow();
  if (stream_.input().size() - before < kSmallInputBytes || now - started > kHurriedAckInterval) {
    feed_.link_status.link_drained = now;
  }
  if (stream_.input().size() > before) feed_.link_status.link_heard = now;
  return waited.Is(Code::kTimeout) ? CheckSilence() : waited;
}

Status StreamReceiver::CheckSilence() const {
  if (Status stored = feed_.store.obstacle(); stored.Is(Code::kFailed)) return stored;
  if (const auto tip = feed_.store.writer().tip(); !tip || tip->epoch != epoch_) {
    return Error(Code::kGone, "the AOF was given up");
  }
  const Millis silence = Since(feed_.link_status.link_heard);
  if (silence < feed_.options.link.timeout) return {};
  // A source that pings seldom, or is itself a replica, may really have nothing to send.
  const bool tells_offsets = feed_.source_position.lineage().offsets == Lineage::Offsets::kAligned;
  if (tells_offsets && feed_.source_position.SourceOffset() == state_.offset) return {};
  return Silence(silence);
}

void StreamReceiver::OnAckRequest(Offset end) {
  requested_ = end;
  next_ack_ = {};
  if (!awaiting_) awaiting_.emplace(feed_.store.confirmations(), stream_.loop());
  if (!feed_.options.has_target) feed_.store.syncer().RequestSync();
}

std::optional<Offset> StreamReceiver::Confirmed() const {
  const auto point = feed_.store.confirmed();
  if (!point || point->epoch != epoch_) return std::nullopt;
  return point->offset;
}

void StreamReceiver::AcknowledgeIfDue() {
  const SteadyTime now = SteadyNow();
  if (now < next_ack_ && (!awaiting_ || Confirmed() == acknowledged_)) return;
  next_ack_ = now + (now < hurry_until_          ? kHurriedAckInterval
                     : net::Crew::CurrentDozes() ? kAckIntervalOfDoze
                                                 : kAckInterval);
  acknowledged_ = Confirmed();
  if (acknowledged_ >= requested_) awaiting_.reset();
  if (!manner_.takes_acks) return;
  // 0 keeps the link alive and starts the stream, and claims nothing.
  const Lineage lineage = feed_.source_position.lineage();
  const bool known = acknowledged_ && lineage.offsets != Lineage::Offsets::kUnaligned;
  std::string command;
  resp::AppendCommand(command, {"REPLCONF", "ACK",
                                resp::Decimal(known ? acknowledged_->value() + lineage.shift : 0)});
  stream_.Send(command);
}

}  // namespace keyferry::link
