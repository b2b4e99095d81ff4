#include "migrate/apply/slot_crossings.h"

#include <algorithm>

#include "core/base/text.h"

namespace keyferry::migrate {
namespace {

constexpr size_t kMostKinds = 64;

}  // namespace

void SlotCrossings::Note(const SourceCommand& command, const Selection& selection) {
  const resp::Role role = command.role();
  if (role == resp::Role::kMulti || role == resp::Role::kExec) {
    in_transaction_ = role == resp::Role::kMulti;
    first_key_.reset();
  }
  const auto& keys = command.keys();
  const Db db = command.entry().db;
  // The source deletes expired keys by itself, and may put any of them in a transaction.
  const bool may_be_expiry = role == resp::Role::kDelete && keys.size() == 1;
  if (keys.empty() || may_be_expiry || !selection.TargetDb(db) || !selection.Includes(keys[0]))
    return;
  if (db != 0 && selection.Mapped(db) == 0)
    Count(fmt::format("a write in database {}", db), keys[0], {});
  if (keys.size() == 1 && !in_transaction_) return;
  const Slot slot = selection.TargetSlot(keys[0]);
  const auto apart = [&](std::string_view key) { return selection.TargetSlot(key) != slot; };
  if (const auto other = std::ranges::find_if(keys, apart); other != keys.end()) {
    std::string name = Printable(command.entry().args[0].substr(0, 32));
    std::ranges::transform(name, name.begin(), ToLower);
    Count(name + " across slots", keys[0], *other);
  } else if (in_transaction_ && !first_key_) {
    first_key_ = keys[0];
  } else if (in_transaction_ && apart(*first_key_)) {
    Count("a transaction or script across slots", *first_key_, keys[0]);
    in_transaction_ = false;
  }
}

void SlotCrossings::Count(std::string what, std::string_view key,
                          std::optional<std::string_view> other) {
  sightings_.With([&](Sightings& all) {
    if (all.size() >= kMostKinds && !all.contains(what)) return;
    Sighting& sighting = all[std::move(what)];
    if (sighting.count++ == 0)
      sighting.example = Quote(key) + (other ? " and " + Quote(*other) : "");
  });
}

}  // namespace keyferry::migrate
