// The commands that a replication stream can hold: where their keys are, and what is special.
#pragma once

#include <cstdint>
#include <string_view>
#include <vector>

#include "core/resp/command.h"
#include "core/resp/info.h"

namespace keyferry::resp {

enum class Role : uint8_t {
  kWrite,
  kDelete,  // Of several keys, each on its own.
  kSetMany,
  kSetManyExpiring,
  kDeleteIf,
  kChatter,  // Changes nothing: PING, REPLCONF, SELECT.
  kMulti,
  kExec,
  kPublish,
  kSet,
  kExpireAtMs,
  kExpireAtSeconds,
  kExpireFields,
  kSetFields,
  kTakeFields,
  kAddEntry,
  kTrimEntries,
  kRestore,
  kRestoreAsking,
  kRename,
  kCopy,
  kMove,
  kSort,
  kSwapDb,
  kFlushDb,
  kFlushAll,
  kSlots,  // What a cluster node tells its replicas of whole slots.
  kEval,
  kEvalSha,
  kScript,
  kFunction,
};

struct CommandSpec {
  std::string_view name;
  uint8_t min_args = 1;  // The name included.
  // Keys at first, first + step, ... last. A negative `last` counts from the end.
  int first = 0;
  int last = 0;
  int step = 1;
  Role role = Role::kWrite;
  Version since;
  int count_at = 0;    // An argument that says how many more keys follow it, `step` apart.
  int store_from = 0;  // From here on, STORE or STOREDIST names one more key.
};

// In any letter case. Null for a command that is not in the table.
const CommandSpec* FindCommand(std::string_view name);

// Replaces `keys` with the command's. Safe on any arguments.
void FindKeys(const CommandSpec& spec, Args args, std::vector<std::string_view>& keys);

// As TYPE says it; "module" for a command that is not in the table, and empty for one of any type.
std::string_view TypeWrittenBy(const CommandSpec& spec);

// As FindKeys, by name. A command that is not in the table is taken to start with its key.
void GuessKeys(Args args, std::vector<std::string_view>& keys);

}  // namespace keyferry::resp
