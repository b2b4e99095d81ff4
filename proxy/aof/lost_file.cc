#include "proxy/aof/lost_file.h"

#include <algorithm>

#include "core/base/log.h"
#include "proxy/aof/writer.h"

namespace keyferry::aof {
namespace {

bool InUse(const Catalog& catalog, Epoch epoch, const std::string& name) {
  const std::lock_guard lock(catalog.mutex);
  if (catalog.Snapshot().epoch != epoch) return false;
  const History* history = catalog.Readable();
  return history == nullptr || std::ranges::count(FileNames(*history), name) > 0;
}

std::optional<FileChecksum> RecordedChecksum(const Catalog& catalog, const std::string& name) {
  const std::lock_guard lock(catalog.mutex);
  const auto found = std::ranges::find(catalog.ledger.retired, name, &RetiredEntry::name);
  return found == catalog.ledger.retired.end() ? std::nullopt : std::optional(found->contents);
}

void ForgetRetired(Catalog& catalog, const std::string& name) {
  const std::lock_guard lock(catalog.mutex);
  std::erase_if(catalog.ledger.retired,
                [&](const RetiredEntry& each) { return each.name == name; });
  catalog.Revise();
}

Status AnnounceRetiredLoss(const Catalog& catalog, const std::string& path, const Status& why) {
  KF_TRY(AnnounceLoss(catalog, path));
  log::Warn("{} is damaged ({}), so the names of its keys are lost", path, why.message());
  return {};
}

// False once its loss has been announced.
Result<bool> IsIntact(const Catalog& catalog, const std::string& path) {
  const auto contents = RecordedChecksum(catalog, RetiredFolder::FormerName(path));
  if (!contents) return true;
  const auto file = catalog.files.Open(path, io::OpenMode::kRead);
  const Status checked = file.ok() ? VerifyChecksum(**file, *contents) : file.status();
  if (checked.ok()) return true;
  if (!IsDamage(checked)) return checked;
  KF_TRY(AnnounceRetiredLoss(catalog, path, checked));
  return false;
}

Status RemoveRetired(Catalog& catalog, const std::string& path) {
  // The file goes before the ledger can say so, since a ledger may need its space. Without room
  // even for a receipt, the worst outcome is that a crash makes the file look lost.
  const auto receipt = catalog.retired.WriteReceipt(path);
  KF_TRY(catalog.files.Remove(path));
  ForgetRetired(catalog, RetiredFolder::FormerName(path));
  const std::lock_guard lock(catalog.mutex);
  if (receipt.ok()) catalog.receipts.push_back(*receipt);
  catalog.Revise();
  return {};
}

}  // namespace

Status AnnounceLoss(const Catalog& catalog, const std::string& path) {
  if (!catalog.options.on_loss) return {};
  return catalog.options.on_loss(path).In("cannot note the loss of " + path).As(Code::kRetry);
}

Status EndIfDamaged(Catalog& catalog, Epoch epoch, const std::string& name, const Status& outcome) {
  if (!IsDamage(outcome)) return outcome;
  const std::string path = catalog.layout.InAof(name);
  // A file that has left the AOF meanwhile is checked among the retired ones.
  if (InUse(catalog, epoch, name)) {
    KF_TRY(AnnounceLoss(catalog, path));
    if (catalog.writer->End(epoch)) {
      log::Warn("{} is damaged ({}); a full sync will replace the AOF", path, outcome.message());
    }
  }
  return outcome.In(path).As(Code::kGone);
}

Result<std::vector<RetiredFile>> IntactRetiredFiles(Catalog& catalog) {
  std::vector<std::string> missing;
  {
    const std::lock_guard lock(catalog.mutex);
    for (const RetiredEntry& each : catalog.ledger.retired) {
      if (std::ranges::count(catalog.leaving, each.name) == 0) missing.push_back(each.name);
    }
  }
  KF_ASSIGN(auto listed, catalog.retired.List());
  std::vector<RetiredFile> intact;
  for (RetiredFile& file : listed) {
    std::erase(missing, RetiredFolder::FormerName(file.path));
    KF_ASSIGN(const bool is_intact, IsIntact(catalog, file.path));
    if (is_intact) {
      intact.push_back(std::move(file));
    } else {
      // A damaged name could be that of somebody else's key.
      KF_TRY(RemoveRetired(catalog, file.path));
    }
  }
  for (const std::string& name : missing) {
    KF_TRY(AnnounceRetiredLoss(catalog, catalog.layout.retired_dir() + "/" + name,
                               {Code::kGone, "it is missing"}));
    ForgetRetired(catalog, name);
  }
  return intact;
}

Status DiscardRetired(Catalog& catalog, const RetiredFile& file) {
  // It may have changed between the listing and the replay's reading.
  KF_TRY(IsIntact(catalog, file.path));
  return RemoveRetired(catalog, file.path);
}

}  // namespace keyferry::aof
