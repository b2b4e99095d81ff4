#include "migrate/admission/admission.h"

#include "migrate/admission/first_contact.h"
#include "migrate/admission/resumption.h"
#include "migrate/cutover/cutover.h"
#include "proxy/base/log.h"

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
Status CheckRecordIsThere(Folder& folder) {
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
Status RestoreJournal(Shared& shared, const FolderRecord& record, const std::string& mended) {
  shared.unsettled.Restore();
  shared.rivals.Restore();
  if (!mended.empty()) {
    KF_TRY(shared.unsettled.Add(shared.selection.slots(),
                                mended + " was missing, damaged or an older copy"));
  }
  if (record.boot_id != BootId() || record.boot_id.empty()) {
    KF_TRY(shared.unsettled.Add(shared.selection.slots(),
                                "the machine has restarted since the last run"));
  }
  if (!record.has_foreign_keys) return {};
  KF_ASSIGN(shared.ownership.foreign_keys,
            ForeignKeys::Open(shared.folder.files(), shared.folder.ForeignKeysPath(),
                              record.foreign_keys_format));
  return {};
}

Status AdmitOnce(net::Loop& loop, Shared& shared, Shards& shards, Watches& watches) {
  KF_TRY(shared.folder.files().MakeDirs(shared.folder.dir()));
  KF_TRY(shared.folder.Load());
  const FolderRecord record = shared.folder.record();
  KF_TRY(CheckRecordIsThere(shared.folder));
  KF_TRY(CheckSameJob(shared));
  KF_ASSIGN(const std::string mended, shared.folder.Mend());
  if (!mended.empty())
    log::Warn("{} was missing, damaged or an older copy, and is written again", mended);
  if (record.stage == Stage::kCutOver) {
    KF_TRY(shards.OpenNew());
    KF_TRY(FinishCutover(loop, shared, shards));
  }
  KF_TRY(CheckNotCutOver(shared));
  const bool fresh = !record.HasTouchedTarget();
  if (!fresh) KF_TRY(RestoreJournal(shared, record, mended));
  if (!record.shards.empty()) {
    KF_TRY(shards.OpenNew());
    KF_TRY(CheckSameSources(loop, shared, shards));
  }
  if (fresh) KF_TRY(MakeFirstContact(loop, shared, shards, watches));
  if (!fresh) KF_TRY(CheckSameTarget(loop, shared));
  if (!fresh) KF_TRY(HoldAgain(shared));
  if (!shared.options.target) return {};
  if (!shared.options.target_proxy.empty()) log::Warn("{}", kProxyWarning);
  return shared.folder.Update([&](FolderRecord& changed) {
    changed.stage = Stage::kRunning;
    changed.boot_id = BootId();
    changed.target.address = shared.options.target->ToString();
    changed.key_filters = shared.selection.DescribeKeyFilters();
    changed.db_routes = shared.selection.DbRoutes();
    changed.hold = shared.options.expiry == config::Expiry::kHold;
  });
}

}  // namespace

Status Admit(net::Loop& loop, Shared& shared, Shards& shards, Watches& watches) {
  for (;;) {
    Status admitted = AdmitOnce(loop, shared, shards, watches);
    // A migration that has begun waits for space, as it would have if it had not been restarted.
    const bool waits =
        admitted.Is(Code::kNoSpace) && shared.folder.Get(&FolderRecord::stage) != Stage::kNew;
    if (waits && watches.first_contact.Get().ok()) {
      log::Warn("{}; waiting for space", admitted.message());
    }
    watches.first_contact.Set(waits ? admitted : Status());
    if (!waits) return admitted;
    KF_TRY(loop.Sleep(kWhileDiskIsFull));
  }
}

}  // namespace keyferry::migrate
