#include "proxy/link/feed.h"

#include <algorithm>

#include "core/base/log.h"
#include "proxy/aof/syncer.h"
#include "proxy/aof/writer.h"
#include "proxy/link/psync/base_fetcher.h"
#include "proxy/link/psync/psync_link.h"
#include "proxy/link/psync/snapshot_link.h"
#include "proxy/link/scan/scan_link.h"
#include "proxy/link/source/link_status.h"
#include "proxy/link/source/source_reset.h"

namespace keyferry::link {
namespace {

using Phase = FeedStatus::Phase;

std::unique_ptr<SourceLink> LinkFor(const FeedParts& feed) {
  if (feed.options.link.mode == config::Mode::kScan) return std::make_unique<scan::ScanLink>(feed);
  return std::make_unique<PsyncLink>(feed);
}

Lineage RecoveredLineage(aof::Store& store) {
  const auto tip = store.writer().tip();
  return tip ? Lineage{tip->epoch, tip->source} : Lineage{};
}

Status CheckNoHold(const aof::Store& store) {
  const auto held = HeldReset(store);
  return held ? HoldObstacle(*held) : Status();
}

// False if there is no reset, or it already is as `accepted` says.
bool SetAccepted(aof::Store& store, bool accepted) {
  return store.ChangeSourceReset([accepted](std::optional<aof::ResetRecord>& reset) {
    return reset && std::exchange(reset->accepted, accepted) != accepted;
  });
}

}  // namespace

struct Feed::Parts {
  Parts(io::FileSystem& file_system, FeedOptions feed_options, std::unique_ptr<aof::Store> opened)
      : files(file_system),
        options(std::move(feed_options)),
        store(std::move(opened)),
        source_position(RecoveredLineage(*store), store->Marks()),
        link(LinkFor(feed)) {}

  io::FileSystem& files;
  const FeedOptions options;
  const std::unique_ptr<aof::Store> store;
  SourcePosition source_position;
  LinkStatus link_status;
  const FeedParts feed{options, *store, source_position, link_status, files};
  const std::unique_ptr<SourceLink> link;
  std::optional<BaseFetcher> rewriter;  // Set by Start. It calls on the link, and so ends first.
  std::atomic<bool> started = false;
};

Feed::Feed(std::unique_ptr<Parts> parts) : parts_(std::move(parts)) {}

Feed::~Feed() = default;

Result<std::unique_ptr<Feed>> Feed::Open(io::FileSystem& files, FeedOptions options) {
  KF_ASSIGN(auto store, aof::Store::Open(files, {options.dir, options.aof, options.has_target,
                                                 options.on_loss}));
  if (options.link.on_source_reset == config::OnSourceReset::kFollow) SetAccepted(*store, true);
  if (const Status hold = CheckNoHold(*store); !hold.ok())
    log::Warn("{}: {}", options.dir, hold.message());
  store->syncer().Start();
  return std::unique_ptr<Feed>(
      new Feed(std::make_unique<Parts>(files, std::move(options), std::move(store))));
}

Result<Epoch> Feed::BeginAt(const resp::Info& info) {
  const ReplicationPosition position = PositionOf(info);
  const std::string& id = position.history.id;
  if (!position.offset || !aof::IsReplicationId(id))
    return Error(Code::kFailed, "it does not tell its replication id and offset");
  aof::Store& store = *parts_->store;
  KF_ASSIGN(const Epoch epoch,
            store.writer().BeginWithoutBase(
                {.id = id, .offset = *position.offset, .source_time = WallNow()}));
  uint64_t keys = 0;
  for (const auto& [db, count] : info.key_counts()) keys += count;
  store.NoteKeyCount(epoch, {keys, *position.offset, id});
  parts_->source_position.SetLineage({epoch, {.id = id}});
  return epoch;
}

void Feed::Start() {
  Parts& parts = *parts_;
  if (parts.started) return;
  parts.link_status.link_heard = SteadyNow();
  parts.link_status.sampler_heard = SteadyNow();
  parts.link->Start();
  parts.rewriter.emplace(parts.feed, [&parts](Epoch epoch) {
    if (parts.store->writer().End(epoch)) parts.link->Restart();
  });
  parts.started = true;
}

aof::Store& Feed::store() { return *parts_->store; }

FeedStatus Feed::status() const {
  const Parts& parts = *parts_;
  const LinkStatus::Facts facts = parts.link_status.Read();
  const aof::View view = parts.store->view();
  FeedStatus status{.phase = facts.phase,
                    .source = facts.source,
                    .product = facts.product,
                    .protocol = facts.protocol,
                    .obstacle = facts.obstacle,
                    .offset_shift = parts.source_position.lineage().shift,
                    .clock_skew = parts.source_position.ClockSkew(),
                    .full_syncs = parts.store->full_syncs(),
                    .rewriting = facts.rewriting};
  // The link goes on to the stream while the base is still being synced.
  if (facts.phase == Phase::kStreaming && view.base == aof::BaseState::kReceiving) {
    status.phase = Phase::kSnapshot;
  }
  if (const auto offset = parts.link->SourceOffset(view)) {
    status.source_offset = std::max(*offset, view.received);
  }
  status.reset = HeldReset(*parts.store);
  if (status.reset && facts.phase != Phase::kFailed) {
    status.phase = Phase::kConnecting;
    status.obstacle = HoldObstacle(*status.reset);
    status.source_offset.reset();
  }
  const Status stored = parts.store->obstacle();
  if (stored.Is(Code::kFailed)) status.phase = Phase::kFailed;
  if (stored.Is(Code::kFailed) || status.obstacle.ok()) status.obstacle = stored;
  if (status.obstacle.ok() && facts.address) {
    status.obstacle =
        parts.link->Suspicion(facts, view).In("source " + facts.source).As(Code::kRetry);
  }
  return status;
}

std::optional<config::Address> Feed::address() const { return parts_->link_status.Read().address; }

std::optional<Millis> Feed::AgeOf(Offset offset) const { return parts_->link->AgeOf(offset); }

Result<StreamPoint> Feed::ReadSourceOffset(net::Loop& loop, Millis timeout) {
  KF_TRY(CheckNoHold(*parts_->store));
  return parts_->link->ReadSourceOffset(loop, timeout);
}

OffsetProbe Feed::NewProbe() { return parts_->link->NewProbe(); }

Result<StreamPoint> Feed::Resolve(net::Loop& loop, const OffsetProbe& probe,
                                  std::string_view reply) {
  // Afterwards, so that the link has let go of the probe.
  Result<StreamPoint> point = parts_->link->Resolve(loop, probe, reply);
  KF_TRY(CheckNoHold(*parts_->store));
  return point;
}

bool Feed::has_snapshots() const { return SnapshotLink::Possible(parts_->feed); }

Status Feed::ReadSnapshot(net::Loop& loop, const SnapshotReader& reader) {
  KF_TRY(CheckNoHold(*parts_->store));
  KF_ASSIGN(const auto snapshot, SnapshotLink::Connect(loop, parts_->feed, Millis(0)));
  // Over SYNC, the source forks without a word.
  bool announces_fork = parts_->link_status.Read().protocol == "psync";
  std::optional<StreamPoint> received;
  snapshot->WhileWaiting(reader.slack, [&]() -> Status {
    KF_TRY(reader.meanwhile(announces_fork ? received : std::nullopt));
    const aof::View view = parts_->store->view();
    received = {view.epoch, view.received};
    return {};
  });
  KF_ASSIGN(const ReplicationPosition position, snapshot->Fork());
  announces_fork = false;
  KF_ASSIGN(const StreamPoint point, parts_->source_position.Translate(position));
  return reader.read(point, *snapshot);
}

void Feed::Relocate() {
  if (parts_->started) parts_->link->Restart();
}

void Feed::Resync(Epoch epoch) {
  if (parts_->store->writer().End(epoch)) Relocate();
}

Status Feed::AcceptReset() {
  aof::Store& store = *parts_->store;
  if (!SetAccepted(store, true)) {
    return Error(Code::kFailed,
                 "the source is not held after a reset, so there is nothing to accept");
  }
  net::Loop loop;
  if (const Status saved = store.syncer().AwaitSaved(loop); !saved.ok()) {
    SetAccepted(store, false);
    return saved.In("cannot record that the reset is accepted");
  }
  // The link finds this at its next attempt. A restart could cut a snapshot that it has just begun.
  log::Info("{}: the reset of the source is accepted", parts_->options.dir);
  return {};
}

Status Feed::Rewrite(net::Loop& loop) {
  if (!parts_->started || !parts_->rewriter) return Error(Code::kRetry, "the link has not started");
  return parts_->rewriter->Request(loop);
}

}  // namespace keyferry::link
