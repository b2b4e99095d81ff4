#include "proxy/link/replication.h"

#include <algorithm>

#include "proxy/link/shared/silence.h"
#include "proxy/net/client.h"

namespace keyferry::link {
namespace {

// Before it, the replication section of INFO does not name the history.
constexpr resp::Version kFirstWithReplicationIds{4, 0};

}  // namespace

void Replication::Restart() {
  if (link_) link_->Restart();
}

bool Replication::Gauged(const aof::View& view) const {
  return view.epoch != Epoch::kNone && view.epoch == shared_.gauge.lineage().epoch;
}

std::optional<Offset> Replication::SourceOffset(const aof::View& view) const {
  return Gauged(view) ? shared_.gauge.SourceOffset() : std::nullopt;
}

std::optional<Millis> Replication::AgeOf(Offset offset) const {
  return Gauged(shared_.store.view()) ? shared_.gauge.AgeOf(offset) : std::nullopt;
}

Status Replication::Suspicion(const Board::Facts& facts, const aof::View& view) const {
  const Board& board = shared_.board;
  const Millis link_silence = Since(board.link_heard);
  const Millis silence = std::min(link_silence, Since(board.watch_heard));
  if (silence > kSilenceNamedAfter) return Silence(silence);
  if (facts.phase == FeedStatus::Phase::kStreaming && link_silence > kSilenceNamedAfter &&
      view.base != aof::BaseState::kReceiving &&
      shared_.gauge.AgeOf(view.received) > kSilenceNamedAfter) {
    return Silence(link_silence).In("it takes writes, but the replication link is stalled");
  }
  if (Since(board.watch_heard) < kSilenceNamedAfter) return {};
  const Status& trouble = facts.watch_trouble;
  return (trouble.ok() ? Silence(Since(board.watch_heard)) : trouble).In("cannot read its offset");
}

Result<StreamPoint> Replication::ReadSourceOffset(net::Loop& loop, Millis timeout) {
  const auto unreachable = [](const Status& why) {
    return why.Is(Code::kStopped) ? why
                                  : why.In("cannot read the source's offset").As(Code::kRetry);
  };
  const auto source = shared_.board.Read().address;
  if (!source) return Error(Code::kRetry, "the source has not been reached yet");
  const auto client = net::Client::Connect(loop, *source, timeout);
  if (!client.ok()) return unreachable(client.status());
  const OffsetProbe probe = NewProbe();
  (*client)->Queue(std::vector<std::string_view>(probe.args.begin(), probe.args.end()));
  const auto reply = (*client)->Read();
  if (!reply.ok()) return unreachable(reply.status());
  if (reply->is_error()) {
    return net::ServerError(reply->text).In("the source's offset is read with " + probe.args[0]);
  }
  return Resolve(loop, probe, reply->text);
}

OffsetProbe Replication::NewProbe() {
  if (shared_.gauge.lineage().offsets == Lineage::Offsets::kNone) {
    return {{"PUBLISH", std::string(kMarkerChannel), shared_.gauge.NewToken()}};
  }
  if (shared_.board.Read().version < kFirstWithReplicationIds) return {{"INFO"}};
  return {{"INFO", "replication"}};
}

Result<StreamPoint> Replication::Resolve(net::Loop& loop, const OffsetProbe& probe,
                                         std::string_view reply) {
  Gauge& gauge = shared_.gauge;
  std::optional<StreamPoint> point;
  if (probe.args[0] == "PUBLISH") {
    const net::Notifier::Subscription subscription(gauge.marker_arrivals(), loop);
    const auto seen = [&] { return (point = gauge.FindMarker(probe.args.back())).has_value(); };
    const Status waited = loop.WaitUntil(seen, net::kDefaultTimeout);
    if (waited.Is(Code::kStopped)) return waited;
  } else {
    KF_ASSIGN(point, gauge.Translate(PositionOf(resp::Info(reply))));
  }
  if (!point) return Error(Code::kRetry, "our marker has not come back in the source's stream");
  if (point->epoch == Epoch::kNone || point->epoch != shared_.store.view().epoch) {
    return Error(Code::kRetry, "a full sync is due");
  }
  return *point;
}

}  // namespace keyferry::link
