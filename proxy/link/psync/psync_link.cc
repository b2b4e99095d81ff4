#include "proxy/link/psync/psync_link.h"

#include <algorithm>

#include "core/client/node.h"
#include "core/resp/server_error.h"
#include "proxy/link/source/link_status.h"

namespace keyferry::link {
namespace {

// Before it, the replication section of INFO does not name the history.
constexpr resp::Version kFirstWithReplicationIds{4, 0};

}  // namespace

void PsyncLink::Restart() {
  if (link_) link_->Restart();
}

bool PsyncLink::IsSampled(const aof::View& view) const {
  return view.epoch != Epoch::kNone && view.epoch == feed_.source_position.lineage().epoch;
}

std::optional<Offset> PsyncLink::SourceOffset(const aof::View& view) const {
  return IsSampled(view) ? feed_.source_position.SourceOffset() : std::nullopt;
}

std::optional<Millis> PsyncLink::AgeOf(Offset offset) const {
  return IsSampled(feed_.store.view()) ? feed_.source_position.AgeOf(offset) : std::nullopt;
}

Status PsyncLink::Suspicion(const LinkStatus::Facts& facts, const aof::View& view) const {
  if (facts.busy) {
    return Error(Code::kRetry,
                 "it is BUSY with a script, a function or a module's command, and answers nobody; "
                 "wait for that, or end it with SCRIPT KILL or FUNCTION KILL");
  }
  const LinkStatus& link_status = feed_.link_status;
  const Millis link_silence = Since(link_status.link_heard);
  const Millis silence = std::min(link_silence, Since(link_status.sampler_heard));
  if (silence > kSilenceNamedAfter) return Silence(silence);
  if (facts.phase == FeedStatus::Phase::kStreaming && link_silence > kSilenceNamedAfter &&
      view.base != aof::BaseState::kReceiving &&
      feed_.source_position.AgeOf(view.received) > kSilenceNamedAfter) {
    return Silence(link_silence).In("it takes writes, but the replication link is stalled");
  }
  if (Since(link_status.sampler_heard) < kSilenceNamedAfter) return {};
  const Status& trouble = facts.sampler_trouble;
  return (trouble.ok() ? Silence(Since(link_status.sampler_heard)) : trouble)
      .In("cannot read its offset");
}

Result<StreamPoint> PsyncLink::ReadSourceOffset(net::Loop& loop, Millis timeout) {
  const auto unreachable = [](const Status& why) {
    return why.Is(Code::kStopped) ? why
                                  : why.In("cannot read the source's offset").As(Code::kRetry);
  };
  const auto source = feed_.link_status.Read().address;
  if (!source) return Error(Code::kRetry, "the source has not been reached yet");
  const auto client = Node::Open(loop, *source, timeout);
  if (!client.ok()) return unreachable(client.status());
  const OffsetProbe probe = NewProbe();
  (*client)->Queue(probe.views());
  const auto reply = (*client)->Read();
  if (!reply.ok()) return unreachable(reply.status());
  if (reply->is_error()) {
    return resp::ServerError(reply->text()).In("the source's offset is read with " + probe.args[0]);
  }
  return Resolve(loop, probe, reply->text());
}

OffsetProbe PsyncLink::NewProbe() {
  if (feed_.source_position.lineage().offsets == Lineage::Offsets::kNone) {
    return {{"PUBLISH", std::string(kMarkerChannel), feed_.source_position.NewToken()}};
  }
  if (feed_.link_status.Read().version < kFirstWithReplicationIds) return {{"INFO"}};
  return {{"INFO", "replication"}};
}

Result<StreamPoint> PsyncLink::Resolve(net::Loop& loop, const OffsetProbe& probe,
                                       std::string_view reply) {
  SourcePosition& source_position = feed_.source_position;
  std::optional<StreamPoint> point;
  if (probe.args[0] == "PUBLISH") {
    const net::Notifier::Subscription subscription(source_position.marker_arrivals(), loop);
    const auto seen = [&] {
      return (point = source_position.FindMarker(probe.args.back())).has_value();
    };
    const Status waited = loop.WaitUntil(seen, kDefaultTimeout);
    if (waited.Is(Code::kStopped)) return waited;
  } else {
    KF_ASSIGN(point, source_position.Translate(PositionOf(resp::Info(reply))));
  }
  if (!point) return Error(Code::kRetry, "our marker has not come back in the source's stream");
  if (point->epoch == Epoch::kNone || point->epoch != feed_.store.view().epoch) {
    return Error(Code::kRetry, "a full sync is due");
  }
  return *point;
}

}  // namespace keyferry::link
