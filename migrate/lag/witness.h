// Asks a replica itself, on a thread of its own, so that a frozen one delays no other reading.
#pragma once

#include <mutex>

#include "core/client/node.h"
#include "migrate/lag/judge.h"

namespace keyferry::lag {

// Bounds one reply to any of our questions.
inline constexpr size_t kMaxAnswerBytes = 64 << 20;

class Witness {
 public:
  // Listens for a probe on `channel`, unless that is empty.
  Witness(config::Address replica, std::string channel, Millis timeout);

  // The master has just been seen at `master`: asks the replica where it is.
  void Prompt(std::optional<Offset> master);
  // Whether it has subscribed to the channel, or never will.
  [[nodiscard]] bool ready() const;
  void NoteProbe(SteadyTime sent);

  [[nodiscard]] Testimony testimony() const;

 private:
  Status Run(net::Loop& loop);
  Status Ask(Node& client);

  const config::Address replica_;
  const std::string channel_;
  const Millis timeout_;
  std::atomic<bool> prompted_ = false;

  mutable std::mutex mutex_;
  std::optional<Offset> master_;
  bool subscribed_ = false;
  bool ready_ = false;
  Testimony testimony_;

  net::Worker worker_;
};

}  // namespace keyferry::lag
