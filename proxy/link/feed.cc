#include "proxy/link/feed.h"

#include <algorithm>

#include "proxy/aof/keeper.h"
#include "proxy/aof/writer.h"
#include "proxy/link/replication.h"
#include "proxy/link/rewriter.h"
#include "proxy/link/scan/scanner.h"
#include "proxy/link/shared/board.h"

namespace keyferry::link {
namespace {

using Phase = FeedStatus::Phase;

std::unique_ptr<Intake> IntakeFor(const Shared& shared) {
  if (shared.options.link.mode == config::Mode::kScan)
    return std::make_unique<scan::Scanner>(shared);
  return std::make_unique<Replication>(shared);
}

Lineage RecoveredLineage(aof::Store& store) {
  const auto tip = store.writer().tip();
  return tip ? Lineage{tip->epoch, tip->source} : Lineage{};
}

}  // namespace

struct Feed::Parts {
  Parts(FeedOptions feed_options, std::unique_ptr<aof::Store> opened)
      : options(std::move(feed_options)),
        store(std::move(opened)),
        gauge(RecoveredLineage(*store), store->Marks()),
        intake(IntakeFor(shared)) {}

  const FeedOptions options;
  const std::unique_ptr<aof::Store> store;
  Gauge gauge;
  Board board;
  const Shared shared{options, *store, gauge, board};
  const std::unique_ptr<Intake> intake;
  std::optional<Rewriter> rewriter;  // Set by Start. It calls on the intake, and so ends first.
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
  parts.intake->Start();
  parts.rewriter.emplace(parts.shared, [&parts](Epoch epoch) {
    if (parts.store->writer().End(epoch)) parts.intake->Restart();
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
  if (const auto offset = parts.intake->SourceOffset(view)) {
    status.source_offset = std::max(*offset, view.received);
  }
  const Status stored = parts.store->obstacle();
  if (stored.Is(Code::kFailed)) status.phase = Phase::kFailed;
  if (stored.Is(Code::kFailed) || status.obstacle.ok()) status.obstacle = stored;
  if (status.obstacle.ok() && facts.address) {
    status.obstacle =
        parts.intake->Suspicion(facts, view).In("source " + facts.source).As(Code::kRetry);
  }
  return status;
}

std::optional<config::Address> Feed::address() const { return parts_->board.Read().address; }

std::optional<Millis> Feed::AgeOf(Offset offset) const { return parts_->intake->AgeOf(offset); }

Result<StreamPoint> Feed::ReadSourceOffset(net::Loop& loop, Millis timeout) {
  return parts_->intake->ReadSourceOffset(loop, timeout);
}

OffsetProbe Feed::NewProbe() { return parts_->intake->NewProbe(); }

Result<StreamPoint> Feed::Resolve(net::Loop& loop, const OffsetProbe& probe,
                                  std::string_view reply) {
  return parts_->intake->Resolve(loop, probe, reply);
}

void Feed::Relocate() {
  if (parts_->started) parts_->intake->Restart();
}

void Feed::Resync(Epoch epoch) {
  if (parts_->store->writer().End(epoch)) Relocate();
}

Status Feed::Rewrite(net::Loop& loop) {
  if (!parts_->started || !parts_->rewriter) return Error(Code::kRetry, "the link has not started");
  return parts_->rewriter->Request(loop);
}

}  // namespace keyferry::link
