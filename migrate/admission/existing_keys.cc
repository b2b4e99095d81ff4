#include "migrate/admission/existing_keys.h"

#include <array>

#include "migrate/outcome/wording.h"
#include "migrate/replay/bookmark.h"
#include "migrate/replay/wipe.h"
#include "migrate/routing/key_scan.h"
#include "proxy/base/log.h"

namespace keyferry::migrate {
namespace {

uint64_t Total(const std::map<Db, uint64_t>& counts) {
  uint64_t total = 0;
  for (const auto& [db, count] : counts) total += count;
  return total;
}

}  // namespace

Result<uint64_t> CountExistingKeys(const Shared& shared, Servers& target) {
  KF_ASSIGN(const auto counts, CountKeys(target));
  if (!shared.selection.shares_target()) return Total(counts);
  uint64_t count = 0;
  KF_TRY(ScanShare(shared.selection, target, [&](KeyList& list) {
    count += list.keys.size();
    return Status();
  }));
  return count;
}

Result<bool> CheckExistingKeys(const Shared& shared, Servers& target) {
  const config::Existing existing = shared.options.existing;
  if (existing == config::Existing::kFlush) KF_TRY(shared.rivals.CheckFlush(target));
  KF_ASSIGN(const uint64_t count, CountExistingKeys(shared, target));
  if (count == 0 || existing != config::Existing::kRefuse) return count > 0;
  return Error(Code::kFailed,
               "{} is not empty (it holds {}); use --existing replace to overwrite those that "
               "the source has too, or --existing flush to delete them all",
               target.name(), KeysInWords(count));
}

Status CheckSourceIsNoHalfCopy(const Shared& shared, Servers& source) {
  KF_ASSIGN(const std::set<std::string> ids, MigrationsOn(source));
  for (const std::string& id : ids) {
    if (shared.rivals.RunsOnSource(id)) continue;
    return Error(Code::kFailed,
                 "{} is the target of a migration ({}) that was stopped before its cutover, so "
                 "--existing flush might replace the original with a part of its copy; check the "
                 "order of the addresses, and if it is right, run `keyferry release` on the source",
                 source.name(), id);
  }
  return {};
}

Status NoteForeignKeys(Shared& shared, Servers& target) {
  KF_ASSIGN(const auto counts, CountKeys(target));
  KF_ASSIGN(
      shared.ownership.foreign_keys,
      ForeignKeys::Create(shared.folder.files(), shared.folder.ForeignKeysPath(), Total(counts)));
  KF_TRY(ScanShare(shared.selection, target, [&](KeyList& list) -> Status {
    for (const std::string& key : list.keys)
      KF_TRY(shared.ownership.foreign_keys->Insert(list.db, key));
    return {};
  }));
  return shared.ownership.foreign_keys->Sync();
}

}  // namespace keyferry::migrate
