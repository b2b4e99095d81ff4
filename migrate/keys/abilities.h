// What a target can take.
#pragma once

#include "migrate/routing/servers.h"
#include "proxy/rdb/value.h"

namespace keyferry::migrate {

struct Abilities {
  resp::Version version;
  std::string product;
  bool cluster = false;
  bool proxy = false;
  int rdb_version = 0;
  bool field_deadlines = false;
  bool has_modules = true;  // Unless it is known to have none.
  Db databases = 0;
  uint64_t max_bulk_bytes = 0;

  static Result<Abilities> Of(Servers& target);

  [[nodiscard]] bool CanRestore(const rdb::Value& value) const;
  // Why the target cannot hold the value at all; empty if it can.
  Result<std::string> Objection(rdb::Value& value) const;
  // kFailed, with the way out, if the target has no such database.
  Status CheckDb(Db source, Db target) const;
};

}  // namespace keyferry::migrate
