// The operator's own command, run at the cutover.
#pragma once

#include <sys/types.h>

#include <map>
#include <optional>
#include <string>

#include "core/base/status.h"

namespace keyferry::cli {

class Hook {
 public:
  // Runs `command` through /bin/sh. The facts reach it as environment variables and never as part
  // of its text, so no name that a server gave can become code. Its output goes to standard error.
  static Result<Hook> Start(const std::string& command,
                            const std::map<std::string, std::string>& facts);

  // Its exit status once it has ended; for a signal, 128 plus the number.
  [[nodiscard]] std::optional<int> Poll() const;

 private:
  explicit Hook(pid_t pid) : pid_(pid) {}

  pid_t pid_;
};

}  // namespace keyferry::cli
