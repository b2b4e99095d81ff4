// Carries a command whose two keys are in different slots of the target, without asking the source.
// When the replay stands at the command, the target holds its input. So a list move is a pop and a
// push of what that gave, and RENAME or COPY is a reading of one key and a writing of the other.
#pragma once

#include <map>

#include "migrate/apply/shard_state.h"
#include "migrate/translate/batch.h"

namespace keyferry::migrate {

// Works in rounds, so that commands that do not depend on each other share their round trips.
class Relay {
 public:
  // One request to the target, on behalf of a relayed command.
  struct Half {
    Slot slot;
    std::string bytes;
  };

  Relay(RedisClient& target, const Capabilities& capabilities, ShardState& shard);

  [[nodiscard]] bool empty() const { return begun_.empty(); }
  // Whether a later command for that slot has to wait for the end of the round.
  [[nodiscard]] bool Holds(Slot slot) const { return held_[Index(slot)]; }
  // False if the command needs this round's result, or the round is full.
  [[nodiscard]] bool CanBegin(const Batch& batch, size_t command) const;
  // Gives the pop, if it is a list move. The caller sends that as its request number `request`.
  std::optional<Half> Begin(const Batch& batch, size_t command, size_t request);

  // Ends the round, once the caller's requests are answered. Gives what is left to send, by
  // command. A command that could not be carried is added to the batch's refusals.
  Result<std::map<size_t, Half>> End(Batch& batch, const Requests& answered);

 private:
  struct Begun {
    size_t command;
    std::string_view from;
    std::string_view to;
    std::string_view push;  // For a list move, with the request that has its pop.
    size_t request = 0;
    bool deletes = false;
  };

  Status Transfer(Batch& batch, Db target_db, const std::vector<Begun>& transfers,
                  std::map<size_t, Half>& rest);
  [[nodiscard]] Half HalfOf(resp::ArgList args) const;

  RedisClient& target_;
  ShardState& shard_;
  RealDeadlines as_stored_;  // A held deadline stays held.
  KeyWriter writer_;
  std::vector<Begun> begun_;
  SlotSet held_;
  std::string scratch_;  // The last name that this round has built a large value under.
};

}  // namespace keyferry::migrate
