#include "migrate/preflight/admission.h"

#include "core/base/log.h"
#include "core/base/text.h"
#include "core/net/retry.h"
#include "migrate/apply/checkpoint_store.h"
#include "migrate/handover/shard_cutover.h"
#include "migrate/preflight/checks/quick.h"
#include "migrate/preflight/preconditions.h"
#include "migrate/preflight/resumption.h"
#include "migrate/reconcile/watch/source_watch.h"
#include "migrate/report/wording.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kBetweenAttempts{200};
constexpr size_t kUsualDatabases = 16;

Status PrepareTarget(net::Loop& loop, const config::Options& options, Journal& journal,
                     const Endpoints& endpoints, Rivals& rivals, bool& warned) {
  KF_ASSIGN(Deployments sides, Deployments::Connect(loop, endpoints, journal.selection));
  if (!std::exchange(warned, true)) check::WarnOfFindings(sides, options);
  KF_TRY(CheckLoaded(sides.target()));
  KF_TRY(CheckApart(sides));
  KF_TRY(CheckNoRival(sides, rivals));
  KF_ASSIGN(const Capabilities capabilities, Capabilities::Of(sides.target()));
  KF_TRY(CheckFit(sides, capabilities));
  KF_ASSIGN(const bool has_keys,
            CheckExistingKeys(options.existing, journal.selection, rivals, sides.target()));
  const bool flushes = has_keys && options.existing == config::Existing::kFlush;
  const bool keys_stay = has_keys && !flushes;
  for (size_t i = 0; flushes && i < sides.source_count(); ++i) {
    KF_TRY(CheckSourceIsNoHalfCopy(rivals, sides.source(i)));
  }
  KF_ASSIGN(const std::set<std::string> known_ids, MigrationsOn(sides.target()));
  if (keys_stay) KF_TRY(NoteForeignKeys(journal, sides.target()));
  if (!has_keys) KF_TRY(journal.ownership.NoteCounted(false));
  // One at a time, thousands of databases would each have the whole record written again.
  const std::set<Db> in_use = rivals.claim().dbs;
  const bool many = in_use.size() > kUsualDatabases && !journal.selection.filters_keys();
  return journal.folder.Update([&](FolderRecord& record) {
    for (const Db db : many ? in_use : std::set<Db>()) {
      if (const auto mapped = journal.selection.TargetDb(db)) record.written_dbs.insert(*mapped);
    }
    record.job = rivals.job();
    record.flush_pending = flushes;
    record.has_foreign_keys = record.target_shared = keys_stay;
    record.foreign_keys_format = ForeignKeys::kFormat;
    record.known_ids = known_ids;
    record.target_databases = capabilities.databases;
    record.target_masters.clear();
  });
}

// Nothing is written to the target, or recorded in the folder, before every check has passed.
Status MakeFirstContact(net::Loop& loop, const config::Options& options, Journal& journal,
                        const Endpoints& endpoints, Rivals& rivals, Shards& shards,
                        Watches& watches) {
  const bool has_target = options.target.has_value();
  // A proxy that has run before carries on whether or not its source is there.
  if (!has_target && !shards.all().empty()) return {};
  for (const config::Address& source : endpoints.sources)
    KF_TRY(CheckReachable(loop, "source", source));
  if (has_target) KF_TRY(CheckReachable(loop, "target", *options.target));

  TargetWatch target_watch = watches.NewTargetWatch(loop);
  bool warned = false;
  const auto attempt = [&] {
    if (has_target) KF_TRY(PrepareTarget(loop, options, journal, endpoints, rivals, warned));
    KF_TRY(RecordSources(loop, options, journal, endpoints, shards));
    return has_target ? target_watch.Poll() : Status();
  };
  std::string told;
  return net::Retry(loop, net::Backoff(kBetweenAttempts), net::kNeverGiveUp, [&] {
    Status status = attempt();
    watches.first_contact.Set(status);
    if (status.temporary() && std::exchange(told, status.message()) != status.message())
      log::Warn("waiting: {}", told);
    return status;
  });
}

constexpr Millis kWhileDiskIsFull{250};

// Empty where the system does not say.
std::string BootId() {
  const auto file =
      io::RealFileSystem().Open("/proc/sys/kernel/random/boot_id", io::OpenMode::kRead);
  std::string id(64, '\0');
  if (!file.ok() || !(*file)->ReadAt(0, id).ok()) return {};
  return id.substr(0, id.find_first_of(std::string_view("\n\0", 2)));
}

// A shard's journal is only made once the record exists.
Status CheckRecordIsThere(DataFolder& folder) {
  if (!folder.record().shards.empty() ||
      !folder.files().List(folder.ShardDir(0) + "/journal").ok()) {
    return {};
  }
  return Error(Code::kFailed,
               "{}/migration.json is missing or an older copy, and only it tells what this folder "
               "has written, and where; put it back, or start again with a new --dir",
               folder.dir());
}

// Takes up what the last run left, before any shard checks its journal against it.
Status RestoreJournal(Journal& journal, Rivals& rivals, const FolderRecord& record,
                      const std::string& mended) {
  journal.pending_sweep.Restore();
  rivals.Restore();
  if (!mended.empty()) {
    KF_TRY(journal.pending_sweep.Add(journal.selection.slots(),
                                     mended + " was missing, damaged or an older copy"));
  }
  if (record.boot_id != BootId() || record.boot_id.empty()) {
    KF_TRY(journal.pending_sweep.Add(journal.selection.slots(),
                                     "the machine has restarted since the last run"));
  }
  if (!record.has_foreign_keys) return {};
  KF_ASSIGN(journal.ownership.foreign_keys,
            ForeignKeys::Open(journal.folder.files(), journal.folder.ForeignKeysPath(),
                              record.foreign_keys_format));
  return {};
}

Status AdmitOnce(net::Loop& loop, const config::Options& options, Journal& journal,
                 const Endpoints& endpoints, Rivals& rivals, Shards& shards, Watches& watches) {
  KF_TRY(journal.folder.files().MakeDirs(journal.folder.dir()));
  KF_TRY(journal.folder.Load());
  const FolderRecord record = journal.folder.record();
  KF_TRY(CheckRecordIsThere(journal.folder));
  KF_TRY(CheckSameJob(options, journal, endpoints));
  KF_ASSIGN(const std::string mended, journal.folder.Mend());
  if (!mended.empty())
    log::Warn("{} was missing, damaged or an older copy, and is written again", mended);
  if (record.stage == Stage::kCutOver) {
    KF_TRY(shards.OpenNew());
    KF_TRY(FinishCutover(loop, journal, endpoints, shards));
  }
  KF_TRY(CheckNotCutOver(journal));
  const bool fresh = !record.HasTouchedTarget();
  if (!fresh) KF_TRY(RestoreJournal(journal, rivals, record, mended));
  if (!record.shards.empty()) {
    KF_TRY(shards.OpenNew());
    KF_TRY(CheckSameSources(loop, journal, endpoints, shards));
  }
  if (fresh) KF_TRY(MakeFirstContact(loop, options, journal, endpoints, rivals, shards, watches));
  if (!fresh) KF_TRY(CheckSameTarget(loop, options, journal, endpoints));
  if (!fresh) KF_TRY(HoldAgain(journal));
  if (!options.target) return {};
  if (!options.target_proxy.empty()) log::Warn("{}", kProxyWarning);
  return journal.folder.Update(
      [&](FolderRecord& changed) { NoteRunning(options, journal.selection, changed); });
}

}  // namespace

Status RecordSources(net::Loop& loop, const config::Options& options, Journal& journal,
                     const Endpoints& endpoints, Shards& shards) {
  std::vector<Topology> topologies;
  for (size_t i = 0; i < endpoints.sources.size(); ++i) {
    KF_ASSIGN(const auto source, endpoints.ConnectSource(loop, i));
    KF_TRY(CheckReadable(options, *source));
    topologies.push_back(source->topology());
  }
  KF_TRY(journal.folder.Update([&](FolderRecord& record) {
    if (record.id.empty()) record.id = fmt::format("{:016x}", RandomId());
    record.sources.resize(endpoints.sources.size());
    for (size_t i = 0; i < endpoints.sources.size(); ++i)
      record.sources[i].address = endpoints.sources[i].ToString();
  }));
  SourceWatch watch(loop, options, journal, endpoints, shards);
  for (size_t i = 0; i < topologies.size(); ++i) KF_TRY(watch.Adopt(i, topologies[i]));
  return {};
}

void NoteRunning(const config::Options& options, const Selection& selection, FolderRecord& record) {
  record.stage = Stage::kRunning;
  record.boot_id = BootId();
  record.target.address = options.target->ToString();
  record.key_filters = selection.DescribeKeyFilters();
  record.db_routes = selection.DbRoutes();
  record.hold = options.expiry == config::Expiry::kHold;
}

Status Admit(net::Loop& loop, const config::Options& options, Journal& journal,
             const Endpoints& endpoints, Rivals& rivals, Shards& shards, Watches& watches) {
  for (;;) {
    Status admitted = AdmitOnce(loop, options, journal, endpoints, rivals, shards, watches);
    // A migration that has begun waits for space, as it would have if it had not been restarted.
    const bool waits =
        admitted.Is(Code::kNoSpace) && journal.folder.Get(&FolderRecord::stage) != Stage::kNew;
    if (waits && watches.first_contact.Get().ok()) {
      log::Warn("{}; waiting for space", admitted.message());
    }
    watches.first_contact.Set(waits ? admitted : Status());
    if (!waits) return admitted;
    KF_TRY(loop.Sleep(kWhileDiskIsFull));
  }
}

}  // namespace keyferry::migrate
