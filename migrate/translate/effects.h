// What a translated command asks of its caller, besides sending the batch. Each effect is to be
// recorded before the batch is sent. Databases are the source's.
#pragma once

#include <optional>
#include <string>
#include <variant>
#include <vector>

#include "core/base/units.h"
#include "core/resp/slot.h"

namespace keyferry::migrate {

namespace effect {

// Given for the first of a run of commands in that database.
struct UsesDb {
  Db db;
};
struct SetsDeadline {
  Db db;
  std::string key;
  std::optional<std::string> field;
  Deadline real;
  bool held;
};
// The key has taken over another's deadlines.
struct MovesDeadlines {
  Db db;
  std::string key;
};
// The target runs a script that may set a deadline unseen.
struct RunsTimedScript {};
// A consumer group has read from the stream, or the key may have become a stream with groups.
struct MovesGroups {
  Db db;
  std::string key;
  bool by_reading;
};
struct NeedsSweep {
  std::vector<Slot> slots;
  const char* why;
};
struct SwapsDbs {
  Db a;
  Db b;
  bool on_target;  // Otherwise the target's keys stay where they are.
};
struct LoadsLibrary {
  std::string name;
};
// A large value is built under this name, and then renamed.
struct BuildsAside {
  Db db;
  std::string name;
};
// The caller either stops, or counts it as skipped.
struct Unsupported {
  std::string what;
};
// A flush that must spare others' keys. The caller deletes its own by name, after what the batch
// has.
struct Wipe {
  std::optional<Db> db;  // Nothing for all.
};

}  // namespace effect

using Effect =
    std::variant<effect::UsesDb, effect::SetsDeadline, effect::MovesDeadlines,
                 effect::RunsTimedScript, effect::MovesGroups, effect::NeedsSweep, effect::SwapsDbs,
                 effect::LoadsLibrary, effect::BuildsAside, effect::Unsupported, effect::Wipe>;

}  // namespace keyferry::migrate
