#include "proxy/link/psync/offset_aligner.h"

#include "core/resp/encode.h"
#include "proxy/aof/writer.h"

namespace keyferry::link {
namespace {

constexpr int kMaxMarkersTried = 5;
constexpr Millis kQuietFor{100};
constexpr std::string_view kSelectZero = "*2\r\n$6\r\nSELECT\r\n$1\r\n0\r\n";

}  // namespace

Status OffsetAligner::Step(Node& client, Offset source_offset) {
  if (!token_.empty()) {
    const auto seen = feed_.source_position.FindMarker(token_);
    if (seen && seen->epoch == epoch_)
      feed_.source_position.Align(epoch_, marker_end_ - seen->offset);
  } else if (markers_tried_ < kMaxMarkersTried) {
    return Publish(client);
  } else {
    CompareWhenQuiet(source_offset);
  }
  return {};
}

Status OffsetAligner::Publish(Node& client) {
  const std::string token = feed_.source_position.NewToken();
  client.Queue({"INFO", "replication"});
  client.Queue({"PUBLISH", kMarkerChannel, token});
  client.Queue({"INFO", "replication"});
  KF_ASSIGN(const Reply first, client.Read());
  KF_ASSIGN(const Reply published, client.Read());
  KF_ASSIGN(const Reply second, client.Read());
  const auto before = PositionOf(resp::Info(first.text())).offset;
  const auto after = PositionOf(resp::Info(second.text())).offset;
  ++markers_tried_;
  // A cluster node does not replicate PUBLISH.
  if (published.is_error() || !before || !after || before == after) {
    markers_tried_ = kMaxMarkersTried;
    return {};
  }
  std::string marker;
  resp::AppendCommand(marker, {"PUBLISH", kMarkerChannel, token});
  const int64_t others = *after - *before - std::ssize(marker);
  if (others == 0 || others == std::ssize(kSelectZero)) {
    token_ = token;
    marker_end_ = *after;
  }
  return {};
}

void OffsetAligner::CompareWhenQuiet(Offset source_offset) {
  const auto tip = feed_.store.writer().tip();
  if (!tip || tip->epoch != epoch_) return;
  const Reading reading{source_offset, tip->offset};
  if (std::exchange(latest_, reading) != reading) unchanged_since_ = SteadyNow();
  if (Since(unchanged_since_) < kQuietFor) return;
  // A stalled link is quiet too. So a shift must be seen again after the stream has moved, unless
  // it is what no write during the handshake gives: 0, or the 1 that a new backlog adds.
  const int64_t shift = reading.source - reading.received;
  const bool confirmed = last_quiet_ && *last_quiet_ != reading &&
                         last_quiet_->source - last_quiet_->received == shift;
  if (confirmed || shift == 0 || shift == 1) feed_.source_position.Align(epoch_, shift);
  last_quiet_ = reading;
}

}  // namespace keyferry::link
