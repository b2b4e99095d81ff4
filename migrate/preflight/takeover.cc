#include "migrate/preflight/takeover.h"

#include <algorithm>

#include "core/base/log.h"
#include "core/client/sentinel.h"
#include "core/net/retry.h"
#include "migrate/apply/target_writer.h"
#include "migrate/preflight/admission.h"
#include "proxy/aof/syncer.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kAttachTimeout = std::chrono::seconds(5);
constexpr Millis kBetweenTakeovers{100};

Status AwaitStream(net::Loop& loop, Shard& shard, Epoch epoch) {
  return net::Retry(loop, {Millis(1), Millis(20)}, SteadyNow() + kAttachTimeout, [&]() -> Status {
    const link::FeedStatus link = shard.feed->status();
    KF_TRY(shard.Failure());
    if (link.phase == link::FeedStatus::Phase::kSnapshot || link.full_syncs > 0) {
      return Error(Code::kFailed,
                   "{} does not continue its stream without a snapshot; allow PSYNC there, or "
                   "raise its repl-backlog-size",
                   link.source);
    }
    if (link.phase == link::FeedStatus::Phase::kStreaming &&
        shard.feed->store().view().epoch == epoch)
      return {};
    return link.obstacle.ok() ? Error(Code::kRetry, "{} sends no stream", link.source)
                              : link.obstacle;
  });
}

// The index is by the earlier source's names, which are the present target's.
Status InheritDeadlines(const LegParts& leg, TimeIndex& earlier) {
  const Selection& selection = leg.journal.selection;
  const std::vector<ShardRecord> owners = leg.journal.folder.Get(&FolderRecord::shards);
  const std::vector<Shard*> shards = leg.shards.all();
  earlier.Age();
  for (TimeIndex::Run run;;) {
    KF_ASSIGN(const bool found, earlier.PeekAged(run));
    if (!found) return {};
    for (Shard* shard : shards) shard->state->deadlines.Tick();
    for (KeyEntry& entry : run.entries) {
      const std::vector<Db> dbs = selection.SourceDbs(entry.db);
      auto key = selection.prefix().OnSource(entry.key);
      if (dbs.empty() || !key) continue;
      entry.db = dbs.front();
      entry.key = std::move(*key);
      const size_t slot = Index(SlotOf(entry.key));
      for (Shard* shard : shards) {
        if (owners[shard->index].slots[slot])
          KF_TRY(shard->state->deadlines.NoteReal(ExpiringOf(entry), entry.deadline));
      }
    }
    for (Shard* shard : shards) KF_TRY(shard->state->deadlines.Flush());
    KF_TRY(earlier.Pop(run));
  }
}

Status InheritAllDeadlines(const LegParts& leg, const std::string& earlier_dir) {
  io::FileSystem& files = leg.journal.folder.files();
  DataFolder earlier(files, earlier_dir);
  KF_TRY(earlier.Load());
  const size_t count = earlier.record().shards.size();
  if (count == 0) return Error(Code::kGone, "{} is gone", earlier_dir);
  for (size_t shard = 0; shard < count; ++shard) {
    const std::string dir = earlier.ShardDir(shard) + "/journal/real";
    KF_TRY(files.List(dir));
    KF_ASSIGN(TimeIndex index, TimeIndex::Open(files, dir));
    KF_TRY(InheritDeadlines(leg, index));
  }
  return {};
}

Status BeginReplays(net::Loop& loop, const LegParts& leg,
                    const std::vector<SwitchRecord::Start>& starts) {
  // What the target's counters show up to now is its clients' doing.
  KF_TRY(leg.watches.NewTargetWatch(loop).Poll());
  const std::vector<Shard*> shards = leg.shards.all();
  for (size_t i = 0; i < std::min(starts.size(), shards.size()); ++i) {
    ShardState& shard = *shards[i]->state;
    KF_ASSIGN(const auto writer, TargetWriter::Connect(loop, leg.endpoints, shard));
    KF_TRY(writer->applier->Load());
    const Offset offset(starts[i].offset);
    KF_TRY(writer->applier->Save({.phase = Checkpoint::Phase::kFollowing,
                                  .epoch = Epoch{starts[i].epoch},
                                  .seen = offset,
                                  .applied = offset,
                                  .sent = offset}));
    KF_TRY(shard.FlushJournal());
  }
  return leg.journal.folder.Update([](FolderRecord& record) {
    for (ShardRecord& shard : record.shards) shard.has_written = true;
  });
}

}  // namespace

Status AttachLeg(net::Loop& loop, const LegParts& leg, const FolderRecord& before) {
  Journal& journal = leg.journal;
  KF_TRY(journal.folder.files().MakeDirs(journal.folder.dir()));
  KF_ASSIGN(const auto target, leg.endpoints.ConnectTarget(loop));
  KF_ASSIGN(const Capabilities capabilities, Capabilities::Of(*target));
  KF_TRY(journal.folder.Update([&](FolderRecord& record) {
    record.id = before.id;
    record.job = before.job;
    record.sources = {before.target};
    record.target = before.sources.front();
    record.target_databases = capabilities.databases;
    record.has_consumer_groups = before.has_consumer_groups;
    for (const Db db : before.written_dbs) {
      if (const auto mapped = journal.selection.TargetDb(db)) record.written_dbs.insert(*mapped);
    }
    NoteRunning(leg.options, journal.selection, record);
  }));
  KF_TRY(RecordSources(loop, leg.options, journal, leg.endpoints, leg.shards));
  KF_TRY(leg.watches.NewTargetWatch(loop).Poll());

  const std::vector<Shard*> shards = leg.shards.all();
  return net::FanOut(loop, shards.size()).Run([&](net::Loop& lane, size_t i) -> Status {
    Shard& shard = *shards[i];
    const auto placement = shard.placement.Get();
    KF_ASSIGN(
        const config::Address master,
        placement ? Result(placement->master) : LocateMaster(lane, leg.endpoints.sources.front()));
    KF_ASSIGN(const resp::Info info, Node(lane, master, {.role = "target"}).Info(""));
    KF_ASSIGN(const Epoch epoch, shard.feed->BeginAt(info).In(master.ToString()));
    shard.feed->Start();
    KF_TRY(shard.feed->store().syncer().AwaitSaved(lane));
    return AwaitStream(lane, shard, epoch);
  });
}

Result<std::vector<SwitchRecord::Start>> ReadStarts(net::Loop& loop, const Shards& shards) {
  const std::vector<Shard*> all = shards.all();
  std::vector<SwitchRecord::Start> starts(all.size());
  KF_TRY(net::FanOut(loop, all.size()).Run([&](net::Loop& lane, size_t i) -> Status {
    KF_ASSIGN(const StreamPoint point, all[i]->feed->ReadSourceOffset(lane, kAttachTimeout));
    if (all[i]->feed->status().full_syncs > 0)
      return Error(Code::kRetry, "the stream for the way back was cut");
    starts[i] = {static_cast<uint64_t>(point.epoch), point.offset.value()};
    return {};
  }));
  return starts;
}

Status TakeOver(net::Loop& loop, const LegParts& leg,
                const std::vector<SwitchRecord::Start>& starts, const std::string& earlier_dir) {
  Journal& journal = leg.journal;
  if (std::ranges::any_of(journal.folder.Get(&FolderRecord::shards), &ShardRecord::has_written))
    return {};
  const Status inherited = leg.options.expiry == config::Expiry::kHold
                               ? Status(Code::kGone, "every deadline has to be held")
                               : InheritAllDeadlines(leg, earlier_dir);
  KF_TRY(journal.pending_sweep.Add(inherited.ok() ? SlotSet() : journal.selection.slots(),
                                   "the way back begins, and " + inherited.message()));
  return net::Retry(loop, net::Backoff(kBetweenTakeovers), net::kNeverGiveUp, [&] {
    Status begun = BeginReplays(loop, leg, starts);
    leg.watches.first_contact.Set(begun);
    return begun;
  });
}

}  // namespace keyferry::migrate
