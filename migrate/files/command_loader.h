// Runs an AOF's commands on the target. Unlike the replay, it has no source to read a key from:
// what the target cannot run as it stands is rewritten where that is exact, and otherwise refused.
#pragma once

#include <map>
#include <vector>

#include "migrate/files/pass.h"
#include "migrate/files/walk.h"
#include "migrate/replay/expiry_commands.h"
#include "migrate/replay/scripts.h"

namespace keyferry::migrate::files {

class CommandLoader {
 public:
  explicit CommandLoader(Pass& pass);

  Status Load(const aof::Entry& entry, Place place);
  // Returns once the target has confirmed everything.
  Status Flush();

 private:
  // command_loader.cc
  Status Translate(const aof::Entry& entry, Place place);
  Status TranslateSingle(resp::Role role, const aof::Entry& entry);
  Status TranslateEach(resp::Role role, const aof::Entry& entry);
  Status Refuse(const aof::Entry& entry, std::string_view why);
  void Add(Db db, std::initializer_list<std::string_view> args);

  // linked_commands.cc
  Status TranslateLinked(const resp::CommandSpec& spec, const aof::Entry& entry, Db destination);
  bool TranslateHalves(const resp::CommandSpec& spec, const aof::Entry& entry);
  void AddTransfer(resp::Role role, const aof::Entry& entry, Db destination);
  Status TranslateScript(resp::Role role, const aof::Entry& entry);

  // keyless_commands.cc
  Status TranslateKeyless(resp::Role role, const aof::Entry& entry, Place place);
  Status TranslateFlush(std::optional<Db> db, Place place);
  Status TranslateSwap(const aof::Entry& entry);
  Status TranslateFunction(const aof::Entry& entry);
  Status Everywhere(Db target_db, resp::Args args);
  Status Everywhere(Db target_db, std::initializer_list<std::string_view> args) {
    return Everywhere(target_db, resp::Args(args.begin(), args.size()));
  }

  Pass& pass_;
  const Selection& selection_;
  ExpiryCommands expiry_;
  Scripts scripts_;
  Batch batch_;
  Requests requests_{0, Requests::Order::kStrict};
  // The present command's keys, and which of them are carried.
  std::vector<std::string_view> keys_;
  std::vector<bool> carried_;
  std::string absolute_;
  resp::CommandScanner scanner_;
  // The last flush by name of each database, and of all.
  std::map<std::optional<Db>, Place> flushed_;
};

}  // namespace keyferry::migrate::files
