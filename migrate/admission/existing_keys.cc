#include "migrate/admission/existing_keys.h"

#include <array>

#include "migrate/outcome/wording.h"
#include "migrate/routing/key_scan.h"
#include "proxy/base/log.h"

namespace keyferry::migrate {
namespace {

uint64_t Total(const std::map<Db, uint64_t>& counts) {
  uint64_t total = 0;
  for (const auto& [db, count] : counts) total += count;
  return total;
}

// The target's keys in this sidecar's slots. Those in other slots are another sidecar's.
Status ScanShare(const Shared& shared, Servers& target, const KeyListVisitor& visit) {
  return ScanKeys(target, [&](KeyList& list) {
    std::erase_if(list.keys, [&](const std::string& key) {
      return key.starts_with(kOwnPrefix) || !shared.selection.slots()[Index(SlotOf(key))];
    });
    return visit(list);
  });
}

}  // namespace

Result<uint64_t> CountExistingKeys(const Shared& shared, Servers& target) {
  KF_ASSIGN(const auto counts, CountKeys(target));
  if (!shared.selection.shares_target()) return Total(counts);
  uint64_t count = 0;
  KF_TRY(ScanShare(shared, target, [&](KeyList& list) {
    count += list.keys.size();
    return Status();
  }));
  return count;
}

Result<bool> SettleExistingKeys(const Shared& shared, Servers& target) {
  KF_ASSIGN(const uint64_t count, CountExistingKeys(shared, target));
  if (count == 0) return false;
  if (shared.options.existing == config::Existing::kReplace) return true;
  if (shared.options.existing == config::Existing::kRefuse) {
    return Error(Code::kFailed,
                 "{} is not empty (it holds {}); use --existing replace to overwrite those that "
                 "the source has too, or --existing flush to delete them all",
                 target.name(), KeysInWords(count));
  }
  log::Info("deleting the {} of {}", KeysInWords(count), target.name());
  if (!shared.selection.shares_target()) {
    KF_TRY(target.CallEverywhere(std::array<std::string_view, 2>{"FLUSHALL", "ASYNC"}));
    return false;
  }
  KF_TRY(ScanShare(shared, target, [&](KeyList& list) {
    Requests deletes(list.db);
    for (const std::string& key : list.keys) deletes.Add(target.Route(key), {"UNLINK", key});
    return target.Run(deletes);
  }));
  return false;
}

Status NoteForeignKeys(Shared& shared, Servers& target) {
  KF_ASSIGN(const auto counts, CountKeys(target));
  KF_ASSIGN(
      shared.foreign_keys,
      ForeignKeys::Create(shared.folder.files(), shared.folder.ForeignKeysPath(), Total(counts)));
  KF_TRY(ScanShare(shared, target, [&](KeyList& list) -> Status {
    for (const std::string& key : list.keys) KF_TRY(shared.foreign_keys->Insert(list.db, key));
    return {};
  }));
  return shared.foreign_keys->Sync();
}

}  // namespace keyferry::migrate
