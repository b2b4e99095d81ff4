#include "proxy/link/psync/source_sampler.h"

#include "core/base/log.h"
#include "core/base/text.h"
#include "core/client/reply.h"
#include "core/net/crew.h"
#include "proxy/aof/writer.h"
#include "proxy/link/source/source_reset.h"

namespace keyferry::link {
namespace {

using Facts = LinkStatus::Facts;

// Half the interval bounds the error of a deadline that is converted long after its command ran.
constexpr Millis kConversionInterval{10};
// Waking a hundred times a second takes over 1% of a core, too much for an idle source.
constexpr Millis kIdleConversionInterval = 2 * SourcePosition::kMostBackdating;
constexpr Millis kIdleAfter{200};
constexpr Millis kLagInterval{100};
constexpr Millis kCountInterval{500};
constexpr resp::Version kFirstWithOffsets{2, 8};
constexpr resp::Version kFirstWithAbsoluteExpiries{7, 0};
constexpr resp::Version kFirstValkeyWithTwoFormats{9, 0};
constexpr Millis kFirstSampleWait = std::chrono::seconds(1);
constexpr Millis kReconnectPause{250};
constexpr size_t kMaxReplyBytes = 4 << 20;

bool Refused(const Reply& reply) { return reply.is_error() && !reply.error().temporary(); }

}  // namespace

SourceSampler::SourceSampler(const FeedParts& feed)
    : feed_(feed),
      task_(
          "watch", [this](net::Loop& loop) { Run(loop); }, net::Worker::Weight::kLight) {}

Status SourceSampler::Follow(net::Loop& loop) {
  const net::Notifier::Subscription subscription(served_changes_, loop);
  const uint64_t request = ++requests_;
  task_.Restart();
  const Status waited = loop.WaitUntil([&] { return served_ >= request; }, kFirstSampleWait);
  return waited.Is(Code::kStopped) ? waited : Status();
}

void SourceSampler::Run(net::Loop& loop) {
  serving_ = requests_;
  const auto address = feed_.link_status.Read().address;
  if (!address) return;
  do {
    const Status ended = Attend(loop, *address);
    if (ended.Is(Code::kStopped)) return;
    feed_.source_position.LosePosition();
    if (!Contains(ended.message(), "BUSY ")) feed_.link_status.Set(&Facts::busy, false);
    Report(ended);
  } while (loop.Sleep(kReconnectPause).ok());
}

Status SourceSampler::Attend(net::Loop& loop, const config::Address& address) {
  KF_ASSIGN(const auto client, Node::Open(loop, address));
  client->set_reply_limit(kMaxReplyBytes);
  Session session{*client};
  KF_TRY(Introduce(session));
  for (bool first = true;; first = false) {
    const SteadyTime started = SteadyNow();
    KF_TRY(Sample(session));
    feed_.link_status.sampler_heard = SteadyNow();
    if (first) Report({});
    KF_TRY(CountKeys(session));
    Millis interval = kLagInterval;
    if (session.converts) {
      // A migration reads each such deadline from the source afterwards.
      const bool exacting = !feed_.options.has_target && Since(session.moved) < kIdleAfter;
      interval = exacting ? kConversionInterval : kIdleConversionInterval;
    }
    Status rested = net::Crew::Rest(
        loop, [] { return false; }, Until(started + interval));
    if (rested.Is(Code::kStopped)) return rested;
  }
}

Status SourceSampler::Introduce(Session& session) {
  session.client.Queue({"INFO", "server"});
  KF_ASSIGN(const Reply reply, session.client.Read());
  feed_.link_status.sampler_heard = SteadyNow();
  NoteBusy(reply);
  if (reply.is_error() && !Refused(reply)) return reply.error();
  const resp::Info info(reply.text());
  const resp::Version version = info.version();
  feed_.link_status.Set(&Facts::version, version);
  feed_.link_status.Set(&Facts::has_two_formats, resp::ParseVersion(info.Text("valkey_version")) >=
                                                     kFirstValkeyWithTwoFormats);
  feed_.link_status.Set(&Facts::product,
                        version != resp::Version() ? Printable(info.product()) : "");
  session.run_id = info.Text("run_id");
  session.converts = version >= kFirstWithOffsets && version < kFirstWithAbsoluteExpiries;
  return {};
}

Status SourceSampler::Sample(Session& session) {
  Node& client = session.client;
  if (!session.has_info && !session.has_time) {
    client.Queue({"PING"});  // Any answer shows that the source is there.
    return client.Read().status();
  }
  // In this order, the time is never before the offset was reached.
  if (session.has_info) client.Queue({"INFO", "replication"});
  if (session.has_time) client.Queue({"TIME"});
  const SteadyTime asked = SteadyNow();
  Reply info;
  if (session.has_info) {
    KF_ASSIGN(info, client.Read());
  }
  if (session.has_time) {
    KF_ASSIGN(const Reply time, client.Read());
    TakeTime(session, time, asked);
  }
  return session.has_info ? TakePosition(session, info) : Status();
}

// Only when the stream has moved, so that an idle source is asked nothing more.
Status SourceSampler::CountKeys(Session& session) {
  if (!session.has_info || Since(session.counted_at) < kCountInterval) return {};
  const auto streaming = [&] {
    return feed_.link_status.Read().phase == FeedStatus::Phase::kStreaming;
  };
  const auto tip = feed_.store.writer().tip();
  if (!tip || !streaming()) return {};
  if (session.counted.epoch == tip->epoch && session.counted.offset == tip->offset) return {};
  session.counted = {tip->epoch, tip->offset};
  session.counted_at = SteadyNow();
  // One reply, so that the count and the history are of the same instant.
  session.client.Queue({"INFO"});
  KF_ASSIGN(const Reply reply, session.client.Read());
  const SourceInfo source_info =
      ParseSourceInfo(reply.is_error() ? std::string_view() : reply.text());
  const std::string& id = source_info.position.history.id;
  const Lineage lineage = feed_.source_position.lineage();
  if (!source_info.keys || source_info.loading || id.empty() || id != lineage.history.id ||
      !streaming()) {
    return {};
  }
  const auto point = feed_.source_position.Translate(source_info.position);
  // A server that has come back with our id and less of its stream is not yet judged.
  if (point.ok() && point->offset < tip->offset) return {};
  feed_.store.NoteKeyCount(lineage.epoch,
                           {*source_info.keys, point.ok() ? point->offset : tip->offset, id});
  return {};
}

void SourceSampler::TakeTime(Session& session, const Reply& reply, SteadyTime asked) {
  if (const auto time = reply.UnixTime()) {
    feed_.source_position.ObserveTime(*time, asked, SteadyNow());
  }
  session.has_time = !Refused(reply);
  if (!session.has_time && !std::exchange(warned_of_time_, true)) {
    log::Warn("the source refuses TIME ({}); its clock is taken to be ours", Quote(reply.text()));
  }
}

Status SourceSampler::TakePosition(Session& session, const Reply& reply) {
  NoteBusy(reply);
  session.has_info = !Refused(reply);
  if (!session.has_info && !std::exchange(warned_of_info_, true)) {
    log::Warn("the source refuses INFO ({}); its offset and our lag are unknown",
              Quote(reply.text()));
  }
  const resp::Info info(reply.is_error() ? std::string_view() : reply.text());
  WarnOfFailoverToUs(session, info);
  ReplicationPosition position = PositionOf(info);
  if (position.history.id.empty()) position.history.id = session.run_id;
  const Lineage lineage = feed_.source_position.lineage();
  if (lineage.offsets == Lineage::Offsets::kNone && !position.offset) {
    // Redis 2.6. Its stream ends where ours does for as long as the link keeps running dry.
    const auto tip = feed_.store.writer().tip();
    const bool drained = Since(feed_.link_status.link_drained) < std::chrono::seconds(1);
    if (tip && tip->epoch == lineage.epoch && drained) position.offset = tip->offset;
  }
  feed_.source_position.ObservePosition(position);
  if (std::exchange(session.offset, position.offset) != position.offset)
    session.moved = SteadyNow();
  if (lineage.offsets != Lineage::Offsets::kUnaligned || !position.offset ||
      !IsOn(position, lineage.history)) {
    return {};
  }
  if (!aligner_ || aligner_->epoch() != lineage.epoch) aligner_.emplace(feed_, lineage.epoch);
  return aligner_->Step(session.client, *position.offset);
}

// FAILOVER without TO picks the first replica that has acknowledged everything. Where we have a
// port, we refuse there and the source gives up; it would try port 0 for ever.
void SourceSampler::WarnOfFailoverToUs(Session& session, const resp::Info& info) const {
  const bool stuck = info.Text("master_failover_state") == "failover-in-progress" &&
                     info.Text("master_port") == "0";
  if (std::exchange(session.stuck_in_failover, stuck) || !stuck) return;
  log::Warn(
      "source {} has paused writes to fail over to keyferry, which holds no data set; run "
      "`FAILOVER "
      "ABORT` there, and then `FAILOVER TO HOST PORT` with a real replica",
      feed_.link_status.Read().source);
}

void SourceSampler::NoteBusy(const Reply& reply) {
  feed_.link_status.Set(&Facts::busy, reply.is_error() && reply.text().starts_with("BUSY "));
}

void SourceSampler::Report(const Status& outcome) {
  feed_.link_status.Set(&Facts::sampler_trouble, outcome);
  served_ = serving_;
  served_changes_.Notify();
}

}  // namespace keyferry::link
