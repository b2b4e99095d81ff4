// Picks the names of keys out of snapshots and commands, and hands them on in lists.
#pragma once

#include <map>

#include "core/io/file_system.h"
#include "core/keys/key_scan.h"

namespace keyferry::migrate {

class NameCollector {
 public:
  NameCollector(net::Loop& loop, KeyListVisitor visit) : loop_(loop), visit_(std::move(visit)) {}

  // A file that is cut short or damaged gives the names before that point, which is as far as the
  // replay can have come.
  Status AddSnapshot(io::ByteSource& bytes);
  Status AddCommandFile(io::ByteSource& bytes);
  Status AddCommand(Db db, resp::Args args);
  Status Finish();

 private:
  Status Add(Db db, std::string_view key);
  Status HandOn(KeyList& list);

  net::Loop& loop_;
  KeyListVisitor visit_;
  std::map<Db, KeyList> lists_;
  std::vector<std::string_view> keys_;
};

}  // namespace keyferry::migrate
