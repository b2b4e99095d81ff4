#include "proxy/link/feed.h"

#include <algorithm>

#include "proxy/aof/keeper.h"
#include "proxy/aof/writer.h"
#include "proxy/link/board.h"
#include "proxy/link/link.h"
#include "proxy/link/rewriter.h"
#include "proxy/link/scan/scanner.h"
#include "proxy/link/watch.h"
#include "proxy/net/client.h"

namespace keyferry::link {
namespace {

using Phase = FeedStatus::Phase;

constexpr Millis kSilenceNamedAfter = std::chrono::seconds(3);
// Before it, the replication section of INFO does not name the history.
constexpr resp::Version kFirstWithReplicationIds{4, 0};

Lineage RecoveredLineage(aof::Store& store) {
  const auto tip = store.writer().tip();
  return tip ? Lineage{tip->epoch, tip->source} : Lineage{};
}

}  // namespace

struct Feed::Parts {
  Parts(FeedOptions feed_options, std::unique_ptr<aof::Store> opened)
      : options(std::move(feed_options)),
        store(std::move(opened)),
        gauge(RecoveredLineage(*store), store->Marks()) {
    if (options.link.mode == config::Mode::kScan) scanner.emplace(shared);
  }

  void Restart() {
    if (link) link->Restart();
    if (scanner) scanner->Restart();
  }

  [[nodiscard]] std::optional<Offset> SourceOffset(const aof::View& view) const {
    if (!scanner) return Gauged(view) ? gauge.SourceOffset() : std::nullopt;
    const auto end = scanner->end();
    const bool known =
        end && end->epoch == view.epoch && Since(board.link_heard) < kSilenceNamedAfter;
    return known ? std::optional(end->offset) : std::nullopt;
  }

  // The gauge's figures are of the epoch that it last heard of, which may have ended.
  [[nodiscard]] bool Gauged(const aof::View& view) const {
    return view.epoch != Epoch::kNone && view.epoch == gauge.lineage().epoch;
  }

  // What is wrong although no connection has failed.
  Status Suspicion(const Board::Facts& facts, const aof::View& view) const {
    if (!facts.address) return {};
    const Millis link_silence = Since(board.link_heard);
    if (scanner) return link_silence > kSilenceNamedAfter ? Silence(link_silence) : Status();
    const Millis silence = std::min(link_silence, Since(board.watch_heard));
    if (silence > kSilenceNamedAfter) return Silence(silence);
    if (facts.phase == Phase::kStreaming && link_silence > kSilenceNamedAfter &&
        view.base != aof::BaseState::kReceiving &&
        gauge.AgeOf(view.received) > kSilenceNamedAfter) {
      return Silence(link_silence).In("it takes writes, but the replication link is stalled");
    }
    if (Since(board.watch_heard) < kSilenceNamedAfter) return {};
    const Status& trouble = facts.watch_trouble;
    return (trouble.ok() ? Silence(Since(board.watch_heard)) : trouble)
        .In("cannot read its offset");
  }

  const FeedOptions options;
  const std::unique_ptr<aof::Store> store;
  Gauge gauge;
  Board board;
  const Shared shared{options, *store, gauge, board};
  // Set once, by Start. Each may call on those above it, so they end in the opposite order.
  std::optional<Watch> watch;
  std::optional<Link> link;
  std::optional<scan::Scanner> scanner;  // In the place of those two, and from the first.
  std::optional<Rewriter> rewriter;
  std::atomic<bool> started = false;
};

Feed::Feed(std::unique_ptr<Parts> parts) : parts_(std::move(parts)) {}

Feed::~Feed() = default;

Result<std::unique_ptr<Feed>> Feed::Open(io::FileSystem& files, FeedOptions options) {
  KF_ASSIGN(auto store, aof::Store::Open(files, {options.dir, options.aof, options.has_target}));
  store->keeper().Start();
  return std::unique_ptr<Feed>(
      new Feed(std::make_unique<Parts>(std::move(options), std::move(store))));
}

void Feed::Start() {
  Parts& parts = *parts_;
  if (parts.started) return;
  parts.board.link_heard = SteadyNow();
  parts.board.watch_heard = SteadyNow();
  if (parts.scanner) {
    parts.scanner->Start();
  } else {
    parts.link.emplace(parts.shared, parts.watch.emplace(parts.shared));
  }
  parts.rewriter.emplace(parts.shared, [&parts](Epoch epoch) {
    if (parts.store->writer().End(epoch)) parts.Restart();
  });
  parts.started = true;
}

aof::Store& Feed::store() { return *parts_->store; }

FeedStatus Feed::status() const {
  const Parts& parts = *parts_;
  const Board::Facts facts = parts.board.Read();
  const aof::View view = parts.store->view();
  FeedStatus status{.phase = facts.phase,
                    .source = facts.source,
                    .protocol = facts.protocol,
                    .obstacle = facts.obstacle,
                    .offset_shift = parts.gauge.lineage().shift,
                    .clock_skew = parts.gauge.ClockSkew(),
                    .full_syncs = parts.store->full_syncs(),
                    .rewriting = facts.rewriting};
  // The link goes on to the stream while the base is still being synced.
  if (facts.phase == Phase::kStreaming && view.base == aof::BaseState::kReceiving) {
    status.phase = Phase::kSnapshot;
  }
  if (const auto offset = parts.SourceOffset(view)) {
    status.source_offset = std::max(*offset, view.received);
  }
  const Status stored = parts.store->obstacle();
  if (stored.Is(Code::kFailed)) status.phase = Phase::kFailed;
  if (stored.Is(Code::kFailed) || status.obstacle.ok()) status.obstacle = stored;
  if (status.obstacle.ok()) {
    status.obstacle = parts.Suspicion(facts, view).In("source " + facts.source).As(Code::kRetry);
  }
  return status;
}

std::optional<config::Address> Feed::address() const { return parts_->board.Read().address; }

std::optional<Millis> Feed::AgeOf(Offset offset) const {
  if (parts_->scanner) {
    return parts_->SourceOffset(parts_->store->view()) ? parts_->scanner->AgeOf(offset)
                                                       : std::nullopt;
  }
  return parts_->Gauged(parts_->store->view()) ? parts_->gauge.AgeOf(offset) : std::nullopt;
}

Result<StreamPoint> Feed::ReadSourceOffset(net::Loop& loop, Millis timeout) {
  if (parts_->scanner) return parts_->scanner->ReadSourceOffset(loop, timeout);
  const auto unreachable = [](const Status& why) {
    return why.Is(Code::kStopped) ? why
                                  : why.In("cannot read the source's offset").As(Code::kRetry);
  };
  const auto source = address();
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

OffsetProbe Feed::NewProbe() {
  if (parts_->scanner) return parts_->scanner->NewProbe();
  if (parts_->gauge.lineage().offsets == Lineage::Offsets::kNone) {
    return {{"PUBLISH", std::string(kMarkerChannel), parts_->gauge.NewToken()}};
  }
  if (parts_->board.Read().version < kFirstWithReplicationIds) return {{"INFO"}};
  return {{"INFO", "replication"}};
}

Result<StreamPoint> Feed::Resolve(net::Loop& loop, const OffsetProbe& probe,
                                  std::string_view reply) {
  if (parts_->scanner) return parts_->scanner->Resolve(loop, probe);
  Gauge& gauge = parts_->gauge;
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
  if (point->epoch == Epoch::kNone || point->epoch != parts_->store->view().epoch) {
    return Error(Code::kRetry, "a full sync is due");
  }
  return *point;
}

void Feed::Relocate() {
  if (parts_->started) parts_->Restart();
}

void Feed::Resync(Epoch epoch) {
  if (parts_->store->writer().End(epoch)) Relocate();
}

Status Feed::Rewrite(net::Loop& loop) {
  if (!parts_->started || !parts_->rewriter) return Error(Code::kRetry, "the link has not started");
  return parts_->rewriter->Request(loop);
}

}  // namespace keyferry::link
