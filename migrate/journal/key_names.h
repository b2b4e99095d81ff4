// Picks the names of keys out of snapshots and commands, and hands them on in lists.
#pragma once

#include <map>

#include "migrate/routing/key_scan.h"
#include "proxy/io/file_system.h"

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

// The database that MOVE or COPY ... DB writes to; `db` for any other command.
Db DestinationDb(Db db, resp::Args args);

}  // namespace keyferry::migrate
