#include "migrate/preflight/existing_keys.h"

#include <array>

#include "core/base/log.h"
#include "core/keys/key_scan.h"
#include "migrate/apply/checkpoint_store.h"
#include "migrate/apply/wipe.h"
#include "migrate/report/wording.h"

namespace keyferry::migrate {
namespace {

uint64_t Total(const std::map<Db, uint64_t>& counts) {
  uint64_t total = 0;
  for (const auto& [db, count] : counts) total += count;
  return total;
}

}  // namespace

Result<uint64_t> CountExistingKeys(const Selection& selection, RedisClient& target) {
  KF_ASSIGN(const auto counts, CountKeys(target));
  if (!selection.shares_target()) return Total(counts);
  uint64_t count = 0;
  KF_TRY(ScanShare(selection, target, [&](KeyList& list) {
    count += list.keys.size();
    return Status();
  }));
  return count;
}

Result<bool> CheckExistingKeys(config::Existing existing, const Selection& selection,
                               const Rivals& rivals, RedisClient& target) {
  if (existing == config::Existing::kFlush) KF_TRY(rivals.CheckFlush(target));
  KF_ASSIGN(const uint64_t count, CountExistingKeys(selection, target));
  if (count == 0 || existing != config::Existing::kRefuse) return count > 0;
  return Error(Code::kFailed,
               "{} is not empty (it holds {}); use --existing replace to overwrite those that "
               "the source has too, or --existing flush to delete them all",
               target.name(), KeysInWords(count));
}

Status CheckSourceIsNoHalfCopy(const Rivals& rivals, RedisClient& source) {
  KF_ASSIGN(const std::set<std::string> ids, MigrationsOn(source));
  for (const std::string& id : ids) {
    if (rivals.RunsOnSource(id)) continue;
    return Error(Code::kFailed,
                 "{} is the target of a migration ({}) that was stopped before its cutover, so "
                 "--existing flush might replace the original with a part of its copy; check the "
                 "order of the addresses, and if it is right, run `keyferry release` on the source",
                 source.name(), id);
  }
  return {};
}

Status NoteForeignKeys(Journal& journal, RedisClient& target) {
  KF_ASSIGN(const auto counts, CountKeys(target));
  KF_ASSIGN(
      journal.ownership.foreign_keys,
      ForeignKeys::Create(journal.folder.files(), journal.folder.ForeignKeysPath(), Total(counts)));
  KF_TRY(ScanShare(journal.selection, target, [&](KeyList& list) -> Status {
    for (const std::string& key : list.keys)
      KF_TRY(journal.ownership.foreign_keys->Insert(list.db, key));
    return {};
  }));
  return journal.ownership.foreign_keys->Sync();
}

}  // namespace keyferry::migrate
