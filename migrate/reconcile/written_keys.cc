#include "migrate/reconcile/written_keys.h"

#include <unordered_set>

#include "core/resp/command_table.h"

namespace keyferry::migrate {
namespace {

bool WritesUnnamedKeys(resp::Args args) {
  const resp::CommandSpec* spec = args.empty() ? nullptr : resp::FindCommand(args[0]);
  const resp::Role role = spec != nullptr ? spec->role : resp::Role::kWrite;
  return role == resp::Role::kFlushAll || role == resp::Role::kFlushDb ||
         role == resp::Role::kSwapDb || role == resp::Role::kEval || role == resp::Role::kEvalSha;
}

}  // namespace

std::vector<std::string> WrittenBetween(aof::Store& store, StreamPoint from, StreamPoint to,
                                        std::vector<std::string> keys) {
  if (from.epoch != to.epoch || from.offset > to.offset) return keys;
  if (from.offset == to.offset) return {};
  auto cursor = store.OpenCursor(from);
  if (!cursor.ok()) return keys;
  std::unordered_set<std::string_view> unnamed(keys.begin(), keys.end());
  std::vector<std::string> named;
  while ((*cursor)->offset() < to.offset) {
    const auto entry = (*cursor)->Next();
    if (!entry.ok() || *entry == nullptr || WritesUnnamedKeys((*entry)->args)) return keys;
    for (const std::string_view arg : (*entry)->args) {
      if (unnamed.erase(arg) > 0) named.emplace_back(arg);
    }
  }
  return named;
}

}  // namespace keyferry::migrate
