#include "migrate/reconcile/strays.h"

namespace keyferry::migrate {
namespace {

// Each lot of strays costs one pass over the names of our keys.
constexpr size_t kStraysPerPass = 50000;
constexpr size_t kKeysPerCheck = 1000;

}  // namespace

Status StraySorter::Add(KeyList strays) {
  const Db target_db = journal_.selection.Mapped(strays.db);
  std::vector<std::string> ours;
  for (std::string& key : strays.keys) {
    KF_ASSIGN(const Owner owner, journal_.ownership.OwnerOf(target_db, key, cause_));
    if (owner == Owner::kOthers) ++others_;
    if (owner == Owner::kByName) by_name_.insert(QualifiedName(target_db, key));
    if (owner == Owner::kUs) ours.push_back(std::move(key));
  }
  KF_TRY(Check(0, strays.db, ours));
  return by_name_.size() < kStraysPerPass ? Status() : Finish();
}

Status StraySorter::Finish() {
  for (Shard* shard : shards_.all()) {
    if (by_name_.empty()) break;
    std::map<Db, std::vector<std::string>> ours;
    const Status listed = shard->state->ForEachOwnedKey(loop_, std::nullopt, [&](KeyList& list) {
      for (std::string& key : list.keys) {
        if (by_name_.erase(QualifiedName(journal_.selection.Mapped(list.db), key)) > 0) {
          ours[list.db].push_back(std::move(key));
        }
      }
      return Status();
    });
    // A shard that left in the middle of a snapshot will never have a whole one.
    const bool unfinished = shard->retired && listed.temporary();
    // Then a key's place tells whose it is, so what is left lies outside our databases.
    const bool by_place = !shard->state->record().lost_file.empty() && journal_.ownership.sole();
    if (!unfinished && !by_place) KF_TRY(listed);
    for (const auto& [db, keys] : ours) KF_TRY(Check(shard->source, db, keys));
  }
  others_ += std::exchange(by_name_, {}).size();
  return {};
}

Status StraySorter::Check(size_t source, Db db, std::span<const std::string> keys) {
  while (!keys.empty()) {
    const auto part = keys.first(std::min(kKeysPerCheck, keys.size()));
    KF_TRY(checker_.Check(source, {db, {part.begin(), part.end()}}));
    keys = keys.subspan(part.size());
  }
  return {};
}

}  // namespace keyferry::migrate
