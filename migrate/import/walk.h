// Goes through an input's records and commands in the order in which a server loads them.
#pragma once

#include <functional>
#include <optional>

#include "core/rdb/reader.h"
#include "migrate/import/input_files.h"
#include "proxy/aof/store.h"

namespace keyferry::migrate::import {

// The start of the input, or of a record or command.
struct Place {
  size_t part = 0;
  uint64_t position = 0;
  Db db = 0;  // Selected there.
  auto operator<=>(const Place&) const = default;
};

struct Stretch {
  Place from;  // The input's start, or a command's.
  std::optional<Place> until;
};

struct Walker {
  // Gets each RDB's kEnd too. If it is empty, RDBs are passed over.
  std::function<Status(const rdb::Record&, rdb::Value&, Place)> on_record;
  // SELECT and annotations are not given.
  std::function<Status(const aof::Entry&, Place)> on_command;
};

Status Walk(const InputFiles& input, const Stretch& stretch, const Walker& walker);

}  // namespace keyferry::migrate::import
