#include "proxy/link/follower.h"

#include <algorithm>

#include "proxy/aof/keeper.h"
#include "proxy/base/log.h"
#include "proxy/link/shared/silence.h"
#include "proxy/link/shared/space.h"
#include "proxy/resp/writer.h"

namespace keyferry::link {
namespace {

// Under a second, so that the source never shows a lag of 2 or reaches a repl-timeout of 1.
constexpr Millis kAckInterval{500};
constexpr Millis kHurriedAckInterval{20};
constexpr Millis kHurryFor = std::chrono::seconds(1);
// Beyond this, a stream's input is not sure to grow except through Fill.
constexpr size_t kSmallInputBytes = 128 << 10;

}  // namespace

Follower::Follower(const Shared& shared, net::Stream& stream, const aof::Tip& from, Manner manner)
    : shared_(shared),
      stream_(stream),
      epoch_(from.epoch),
      manner_(manner),
      transcriber_([this](Offset offset) { return shared_.gauge.TimeAt(offset); }),
      state_{from.offset, from.db},
      hurry_until_(SteadyNow() + (manner.held_back ? kHurryFor : Millis(0))) {}

Status Follower::Run() {
  shared_.board.link_heard = SteadyNow();
  for (;;) {
    const Status drained = Drain();
    AcknowledgeIfDue();
    if (drained.Is(Code::kNoSpace)) {
      KF_TRY(AwaitSpace(drained));
      continue;
    }
    KF_TRY(drained);
    if (std::exchange(starved_, false)) shared_.board.Set(&Board::Facts::obstacle, {});
    KF_TRY(AwaitInput());
  }
}

Status Follower::Drain() {
  const Transcript& transcript = transcriber_.Feed(stream_.input(), state_);
  for (const Transcript::Part& part : transcript.parts) {
    if (!part.piece.bytes.empty()) {
      KF_TRY(shared_.store.writer().Append(part.piece, shared_.gauge.TimeAt(part.after.offset)));
      hurry_until_ = {};
    }
    stream_.Consume(part.used);
    if (part.used > 0) state_ = part.after;
    if (&part != transcript.parts.data()) continue;
    for (const Marker& marker : transcript.markers) shared_.gauge.ObserveMarker(epoch_, marker);
    if (transcript.ack_request) OnAckRequest(*transcript.ack_request);
  }
  return transcript.problem;
}

// The link stays up: the source's buffer for it holds far more than its backlog would.
Status Follower::AwaitSpace(const Status& full) {
  transcriber_.Reset();
  if (!std::exchange(starved_, true)) {
    log::Warn("{}; the AOF ends whole at offset {}, and waits for space", full.message(),
              shared_.store.view().received.value());
  }
  shared_.board.Set(&Board::Facts::obstacle, full);
  shared_.board.link_heard = SteadyNow();
  return stream_.loop().Sleep(kSpaceRetryPause);
}

Status Follower::AwaitInput() {
  const size_t before = stream_.input().size();
  const SteadyTime started = SteadyNow();
  const Millis limit = std::min(Until(next_ack_), kAckInterval);
  const auto moved = [&] {
    return stream_.input().size() > before || !stream_.state().ok() || Confirmed() != acknowledged_;
  };
  const bool heed_target = awaiting_ && before < kSmallInputBytes && stream_.state().ok();
  const Status waited = heed_target ? stream_.loop().WaitUntil(moved, limit) : stream_.Fill(limit);
  if (stream_.loop().stopping()) return {Code::kStopped, "stopped"};
  const SteadyTime now = SteadyNow();
  if (stream_.input().size() - before < kSmallInputBytes || now - started > kHurriedAckInterval) {
    shared_.board.link_drained = now;
  }
  if (stream_.input().size() > before) shared_.board.link_heard = now;
  return waited.Is(Code::kTimeout) ? CheckSilence() : waited;
}

Status Follower::CheckSilence() const {
  if (Status stored = shared_.store.obstacle(); stored.Is(Code::kFailed)) return stored;
  if (const auto tip = shared_.store.writer().tip(); !tip || tip->epoch != epoch_) {
    return Error(Code::kGone, "the AOF was given up");
  }
  const Millis silence = Since(shared_.board.link_heard);
  if (silence < shared_.options.link.timeout) return {};
  // A source that pings seldom, or is itself a replica, may really have nothing to send.
  const bool tells_offsets = shared_.gauge.lineage().offsets == Lineage::Offsets::kAligned;
  if (tells_offsets && shared_.gauge.SourceOffset() == state_.offset) return {};
  return Silence(silence);
}

void Follower::OnAckRequest(Offset end) {
  requested_ = end;
  next_ack_ = {};
  if (!awaiting_) awaiting_.emplace(shared_.store.confirmations(), stream_.loop());
  if (!shared_.options.has_target) shared_.store.keeper().RequestSync();
}

std::optional<Offset> Follower::Confirmed() const {
  const auto point = shared_.store.confirmed();
  if (!point || point->epoch != epoch_) return std::nullopt;
  return point->offset;
}

void Follower::AcknowledgeIfDue() {
  const SteadyTime now = SteadyNow();
  if (now < next_ack_ && (!awaiting_ || Confirmed() == acknowledged_)) return;
  next_ack_ = now + (now < hurry_until_ ? kHurriedAckInterval : kAckInterval);
  acknowledged_ = Confirmed();
  if (acknowledged_ >= requested_) awaiting_.reset();
  if (!manner_.takes_acks) return;
  // 0 keeps the link alive and starts the stream, and claims nothing.
  const Lineage lineage = shared_.gauge.lineage();
  const bool known = acknowledged_ && lineage.offsets != Lineage::Offsets::kUnaligned;
  std::string command;
  resp::AppendCommand(command, {"REPLCONF", "ACK",
                                resp::Decimal(known ? acknowledged_->value() + lineage.shift : 0)});
  stream_.Send(command);
}

}  // namespace keyferry::link
