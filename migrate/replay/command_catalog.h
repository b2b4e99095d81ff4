// Where a command's keys are: from our table, and for any other command from the target.
#pragma once

#include <map>
#include <memory>
#include <string>
#include <vector>

#include "migrate/replay/shared.h"
#include "proxy/resp/command_table.h"

namespace keyferry::migrate {

// Asks over a connection of its own, since the replay's has a batch in flight.
class CommandCatalog {
 public:
  CommandCatalog(net::Loop& loop, const Shared& shared) : loop_(loop), shared_(shared) {}

  // Replaces `keys`. Null for a command that the target does not know either.
  Result<const resp::CommandSpec*> Look(resp::Args args, std::vector<std::string_view>& keys);

  // Whether a spec from Look is only a guess, since the target would not say.
  static bool IsGuess(const resp::CommandSpec* spec);

  Result<Servers*> Target();

 private:
  struct Learnt {
    bool known = false;
    bool movable = false;  // The positions do not tell all of its keys.
    resp::CommandSpec spec;
    const resp::CommandSpec* stands_for = nullptr;  // In its place: a guess, or what it renames.
  };

  Result<Learnt> Learn(std::string_view name);
  Status AskForKeys(resp::Args args, std::vector<std::string_view>& keys);
  Result<net::Reply> Ask(resp::Args args);

  net::Loop& loop_;
  const Shared& shared_;
  std::unique_ptr<Servers> target_;
  std::map<std::string, Learnt, std::less<>> learnt_;
};

}  // namespace keyferry::migrate
