#include "proxy/link/psync/replica_connection.h"

#include <algorithm>
#include <thread>
#include <utility>

#include "core/client/node.h"
#include "proxy/link/source/link_status.h"

namespace keyferry::link {
namespace {

constexpr Millis kKeepAliveInterval{500};
// A source sends its snapshot a few kilobytes at a time, and each piece would cost us a wake-up, a
// read and a write. After less than this, the kernel gets a moment to gather more.
constexpr size_t kWorthwhileBytes = 128 << 10;
constexpr Millis kGatheringTime{1};

}  // namespace

Status ReplicaConnection::Shake(Handshake& handshake, const std::function<void()>& queued,
                                const std::function<Status(std::string_view)>& vet) {
  for (;;) {
    KF_ASSIGN(const size_t used, handshake.Feed(stream_->input()));
    stream_->Consume(used);
    if (const auto source_info = handshake.TakeSourceInfo(); source_info && vet)
      KF_TRY(vet(*source_info));
    stream_->Send(handshake.TakeOutput());
    if (handshake.done()) break;
    if (handshake.queued()) queued();
    KF_TRY(AwaitInput(handshake.asked_to_sync() ? timeout_ : std::min(timeout_, kDefaultTimeout)));
  }
  if (usage_ && handshake.answer().kind != SyncAnswer::Kind::kContinue) ++usage_->forks;
  // After a mere snapshot the source closes, while its kernel may still hold megabytes for us. A
  // byte of ours would then be answered with a reset, which discards them.
  keeps_alive_ = !handshake.request().snapshot_only;
  return {};
}

Status ReplicaConnection::Receive(SnapshotDecoder& decoder,
                                  const std::function<Status(std::string_view)>& sink) {
  while (!decoder.done()) KF_TRY(ReceivePiece(decoder, sink));
  return {};
}

Status ReplicaConnection::ReceivePiece(SnapshotDecoder& decoder,
                                       const std::function<Status(std::string_view)>& sink) {
  while (!decoder.done()) {
    KF_ASSIGN(const SnapshotDecoder::Step step, decoder.Feed(stream_->input()));
    if (!step.rdb.empty()) KF_TRY(sink(step.rdb));
    stream_->Consume(step.used);
    KeepAlive();
    since_waiting_ += step.used;
    if (!step.rdb.empty()) break;
    if (step.used > 0) continue;
    // Not a wait on the loop, which every piece would interrupt.
    if (std::exchange(since_waiting_, 0) < kWorthwhileBytes) {
      std::this_thread::sleep_for(kGatheringTime);
    }
    KF_TRY(AwaitInput(timeout_));
  }
  return {};
}

void ReplicaConnection::WhileWaiting(Millis period, std::function<Status()> work) {
  work_period_ = period;
  work_ = std::move(work);
}

Status ReplicaConnection::Pause(Millis duration) {
  KeepAlive();
  return stream_->loop().Sleep(duration);
}

Status ReplicaConnection::AwaitInput(Millis timeout) {
  const SteadyTime end = SteadyNow() + timeout;
  const size_t before = stream_->input().size();
  for (;;) {
    Status filled = stream_->Fill(std::min({Until(end), kKeepAliveInterval, work_period_}));
    if (filled.Is(Code::kTimeout) && work_) KF_TRY(work_());
    if (stream_->input().size() > before) filled = {};
    if (filled.ok()) heard_();
    if (!filled.Is(Code::kTimeout)) return filled;
    if (Until(end) <= Millis(0)) return Silence(timeout);
    KeepAlive();
  }
}

// The source starts timing us once it has sent the last byte, which may be long before we have it.
void ReplicaConnection::KeepAlive() {
  if (!keeps_alive_ || Since(kept_alive_) < kKeepAliveInterval) return;
  // Not a bare newline: before 4.0, Redis takes the next byte along with it, and replies to the
  // remains.
  stream_->Send("\r\n");
  kept_alive_ = SteadyNow();
}

}  // namespace keyferry::link
