#include "migrate/preflight/admission.h"

#include "core/base/log.h"
#include "migrate/handover/shard_cutover.h"
#include "migrate/preflight/first_contact.h"
#include "migrate/preflight/resumption.h"
#include "migrate/report/wording.h"

namespace keyferry::migrate {
namespace {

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
  return journal.folder.Update([&](FolderRecord& changed) {
    changed.stage = Stage::kRunning;
    changed.boot_id = BootId();
    changed.target.address = options.target->ToString();
    changed.key_filters = journal.selection.DescribeKeyFilters();
    changed.db_routes = journal.selection.DbRoutes();
    changed.hold = options.expiry == config::Expiry::kHold;
  });
}

}  // namespace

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
