// Finds out which of our commands a server would refuse, without running them: a server checks a
// command as it queues it in a transaction, and ours is never executed.
#pragma once

#include <string>
#include <vector>

#include "core/net/loop.h"
#include "migrate/preflight/checks/needs.h"

namespace keyferry::migrate::check {

using Words = std::vector<std::string_view>;

enum class Permission { kAllowed, kDenied, kKeyDenied, kChannelDenied, kAbsent, kUntried };

struct Probe {
  Need need;
  Permission verdict = Permission::kUntried;
  std::string error;  // The server's. An allowed command may have one too, such as MOVED.

  [[nodiscard]] std::string_view command() const {
    return need.call.substr(0, need.call.find(' '));
  }
  [[nodiscard]] bool Takes(std::string_view word) const;
  [[nodiscard]] bool refused() const {
    return verdict != Permission::kAllowed && verdict != Permission::kAbsent;
  }
};

// What one server said to one user.
struct Trial {
  std::string name;
  std::string user;
  resp::Version version;
  bool cluster = false;
  std::vector<Probe> probes;
  bool paused = false;  // It held back a write, and so the later probes are untried.
};

Result<Trial> TryNeeds(net::Loop& loop, Side side, const config::Address& address,
                       const config::Options& options);

}  // namespace keyferry::migrate::check
