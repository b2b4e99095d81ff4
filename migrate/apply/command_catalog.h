// Where a command's keys are: from our table, and for any other command from the target.
#pragma once

#include <map>
#include <memory>
#include <string>
#include <vector>

#include "core/resp/command_table.h"
#include "migrate/apply/endpoints.h"
#include "migrate/translate/source_command.h"

namespace keyferry::migrate {

// Asks over a connection of its own, since the replay's has a batch in flight.
class CommandCatalog {
 public:
  CommandCatalog(net::Loop& loop, const Endpoints& endpoints)
      : loop_(loop), endpoints_(endpoints) {}

  // As SourceCommand::Read, but the target is asked about a command that is not in our table.
  Status Read(const aof::Entry& entry, SourceCommand& command);

  Result<RedisClient*> Target();

 private:
  struct Learnt {
    bool known = false;
    bool movable = false;  // The positions do not tell all of its keys.
    resp::CommandSpec spec;
    const resp::CommandSpec* stands_for = nullptr;  // In its place: a guess, or what it renames.
  };

  Result<Learnt> Learn(std::string_view name);
  Status AskForKeys(resp::Args args, std::vector<std::string_view>& keys);
  Result<Reply> Ask(resp::Args args);

  net::Loop& loop_;
  const Endpoints& endpoints_;
  std::vector<std::string_view> keys_;
  std::unique_ptr<RedisClient> target_;
  std::map<std::string, Learnt, std::less<>> learnt_;
};

}  // namespace keyferry::migrate
