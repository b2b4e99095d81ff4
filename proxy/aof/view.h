// What a store is given, and what it shows of its files.
#pragma once

#include <functional>
#include <optional>
#include <string>

#include "config/options.h"
#include "core/base/status.h"
#include "core/base/units.h"

namespace keyferry::aof {

// A complete base may outlive the files after it: then View::first is past View::base_offset.
enum class BaseState { kNone, kReceiving, kComplete, kDropped };

// What readers can have now. While a new snapshot arrives, this describes the new epoch; between
// the end of one epoch and the next snapshot, there is none.
struct View {
  Epoch epoch = Epoch::kNone;  // Random, and new with each full sync, finished or not.
  BaseState base = BaseState::kNone;
  uint64_t base_seq = 0;  // Changes with a rewrite too.
  uint64_t base_bytes = 0;
  std::optional<uint64_t> base_total_bytes;
  // The rest holds once the base is complete or dropped.
  Offset base_offset;
  Offset first;     // The oldest offset that a cursor can start from.
  Offset received;  // Never inside a command or a transaction.
  Offset durable;
  std::string replication_id;
};

// A file that the AOF no longer needs, kept until the replay has noted the keys in it.
struct RetiredFile {
  std::string path;
  bool is_base = false;  // An RDB, perhaps cut short; otherwise commands, starting with SELECT.
};

struct StoreOptions {
  std::string dir;
  config::AofOptions aof;
  bool has_target = false;
  // Told of a base, incremental or retired file whose contents readers may have been given, and
  // which are now lost. It is called before the loss is recorded, from any thread with no lock of
  // the store's held, and perhaps more than once. After an error it is called again. May be empty.
  std::function<Status(const std::string& path)> on_loss;
};

}  // namespace keyferry::aof
