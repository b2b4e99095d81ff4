// Signals, limits and the other things that belong to the process as a whole.
#pragma once

#include <span>

#include "core/net/loop.h"

namespace keyferry::cli {

inline constexpr int kExitBySignal = 128;  // Plus the signal, as shells have it.

// Makes a closed pipe and a file-size limit errors instead of deaths, and allows as many open
// files as the system does: a large cluster needs several for each shard.
void PrepareProcess();

// What hundreds of threads have freed would otherwise stay with the process.
void GiveBackFreeMemory();

// Overwrites passwords in the arguments, which `ps` shows to every user.
void HidePasswords(std::span<char*> args);

// While this lives, a first SIGINT, SIGTERM or SIGHUP stops `loop`, and a second ends the process.
class StopOnSignal {
 public:
  explicit StopOnSignal(net::Loop& loop);
  ~StopOnSignal();
  StopOnSignal(const StopOnSignal&) = delete;
  StopOnSignal& operator=(const StopOnSignal&) = delete;
};

}  // namespace keyferry::cli
