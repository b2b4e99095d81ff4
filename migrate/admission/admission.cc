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

Status Resume(net::Loop& loop, Shared& shared, const FolderRecord& record) {
  KF_TRY(CheckSameTarget(loop, shared));
  shared.unsettled.Restore();
  KF_TRY(HoldAgain(shared));
  if (record.boot_id != BootId() || record.boot_id.empty()) {
    KF_TRY(shared.unsettled.Add(shared.selection.slots(),
                                "the machine has restarted since the last run"));
  }
  if (!record.has_foreign_keys) return {};
  KF_ASSIGN(shared.foreign_keys,
            ForeignKeys::Open(shared.folder.files(), shared.folder.ForeignKeysPath()));
  return {};
}

Status AdmitOnce(net::Loop& loop, Shared& shared, Shards& shards, Watches& watches) {
  KF_TRY(shared.folder.files().MakeDirs(shared.folder.dir()));
  KF_TRY(shared.folder.Load());
  const FolderRecord record = shared.folder.record();
  KF_TRY(CheckSameJob(shared));
  if (record.stage == Stage::kCutOver) {
    KF_TRY(shards.OpenNew());
    KF_TRY(FinishCutover(loop, shared, shards));
  }
  KF_TRY(CheckNotCutOver(shared));
  const bool fresh = record.stage == Stage::kNew;
  if (!record.shards.empty()) {
    KF_TRY(shards.OpenNew());
    KF_TRY(CheckSameSources(loop, shared, shards));
  }
  if (fresh) KF_TRY(MakeFirstContact(loop, shared, shards, watches));
  if (!fresh) KF_TRY(Resume(loop, shared, record));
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
