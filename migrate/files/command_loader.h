// Runs an AOF's commands on the target. Unlike the replay, it has no source to read a key from:
// what the target cannot run as it stands is rewritten where that is exact, and otherwise refused.
#pragma once

#include <map>

#include "migrate/files/pass.h"
#include "migrate/files/walk.h"
#include "migrate/replay/expiry_commands.h"
#include "migrate/replay/plain_forms.h"
#include "migrate/replay/source_command.h"

namespace keyferry::migrate::files {

class CommandLoader {
 public:
  explicit CommandLoader(Pass& pass);

  Status Load(const aof::Entry& entry, Place place);
  // Returns once the target has confirmed everything.
  Status Flush();

 private:
  // command_loader.cc. Those that follow Translate are about `command_`.
  Status Translate(const aof::Entry& entry, Place place);
  Status TranslateSingle();
  Status Refuse(std::string_view why);
  // Sends the batch from command `first` on, as far as it is for one database. Gives the next.
  Result<size_t> SendRun(size_t first);

  // linked_commands.cc
  Status TranslateLinked();
  bool TranslateHalves();
  Status TranslateScript(const Scripts::Facts& script);

  // keyless_commands.cc
  Status TranslateKeyless(Place place);
  Status TranslateFlush(std::optional<Db> db, Place place);
  Status TranslateFunction();
  Status TranslateSwap();
  Status Everywhere(Db target_db, resp::Args args);
  Status Everywhere(Db target_db, std::initializer_list<std::string_view> args) {
    return Everywhere(target_db, resp::Args(args.begin(), args.size()));
  }

  Pass& pass_;
  const Selection& selection_;
  SourceCommand command_;
  PlainForms plain_;
  ExpiryCommands expiry_;
  Batch batch_;
  Requests requests_{0, Requests::Order::kStrict};
  std::string absolute_;
  resp::CommandScanner scanner_;
  // The last flush by name of each database, and of all.
  std::map<std::optional<Db>, Place> flushed_;
};

}  // namespace keyferry::migrate::files
