// Takes an AOF's commands through the translator, and runs them on the target.
#pragma once

#include <map>

#include "migrate/import/import_pass.h"
#include "migrate/import/walk.h"
#include "migrate/translate/translator.h"

namespace keyferry::migrate::import {

class CommandLoader {
 public:
  explicit CommandLoader(ImportPass& pass);

  Status Load(const aof::Entry& entry, Place place);
  // Returns once the target has confirmed everything.
  Status Flush();

 private:
  Status Translate(const aof::Entry& entry, Place place);
  Status Record(const Effect& effect, Place place);
  Status WipeByName(std::optional<Db> db, Place place);
  // Sends the batch from command `first` on, as far as it goes in one pipeline. Gives the next.
  Result<size_t> SendRun(size_t first);
  Status Broadcast(size_t command);

  ImportPass& pass_;
  SourceCommand command_;
  Translator translator_;
  Circumstances now_;
  Batch batch_;
  Requests requests_{0, Requests::Order::kStrict};
  std::string absolute_;
  resp::CommandScanner scanner_;
  // The last flush by name of each database, and of all.
  std::map<std::optional<Db>, Place> flushed_;
};

}  // namespace keyferry::migrate::import
