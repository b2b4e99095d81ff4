// Writes an RDB's keys, scripts and functions to the target.
#pragma once

#include "migrate/files/pass.h"
#include "migrate/keys/writes.h"
#include "proxy/rdb/reader.h"

namespace keyferry::migrate::files {

class RecordLoader {
 public:
  explicit RecordLoader(Pass& pass) : pass_(pass), writes_(pass.target, pass.shared.selection) {}

  // After kEnd, nothing is in flight.
  Status Load(const rdb::Record& record, rdb::Value& value);

 private:
  Status LoadKey(const rdb::Record& record, rdb::Value& value);
  Status RehearseKey(const rdb::Record& record, rdb::Value& value);

  Pass& pass_;
  Writes writes_;
  std::optional<Db> db_;
};

}  // namespace keyferry::migrate::files
