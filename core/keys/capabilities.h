// What a target can take.
#pragma once

#include "core/client/redis_client.h"
#include "core/rdb/value.h"
#include "core/resp/command_table.h"

namespace keyferry {

// Valkey 9.1 lists its Lua engine among its modules. It has no data.
inline constexpr std::string_view kScriptingModule = "lua";

inline constexpr uint64_t kDefaultQueryBufferBytes = uint64_t{1} << 30;

struct Capabilities {
  resp::Version version;
  std::string product;
  bool cluster = false;
  bool proxy = false;
  bool valkey = false;
  int rdb_version = 0;
  // Both hold unless they are known not to. The first is of modules that are no part of the server.
  bool has_modules = true;
  bool has_vector_sets = true;
  Db databases = 0;
  uint64_t max_bulk_bytes = 0;
  // Of a command or a transaction. It is half of client-query-buffer-limit, which a server enforces
  // by hanging up, and towards which it counts some overhead of its own.
  uint64_t max_request_bytes = kDefaultQueryBufferBytes / 2;

  static Result<Capabilities> Of(RedisClient& target);

  [[nodiscard]] bool Knows(const resp::CommandSpec& command) const;
  [[nodiscard]] bool CanRestore(const rdb::Value& value) const;
  // Why the target cannot hold the value at all; empty if it can.
  Result<std::string> Objection(rdb::Value& value) const;
  // kUnsupported, with the way out, if the target has no such database.
  Status CheckDb(Db source, Db target) const;
};

}  // namespace keyferry
