// Where a command finds a running keyferry.
#pragma once

#include <optional>
#include <string>

#include "config/address.h"

namespace keyferry::cli::control {

struct Whereabouts {
  std::string dir;
  std::optional<config::Address> at;  // Then `dir` is empty, and the token is the password.
  std::string pair;                   // One of those that the process runs.

  [[nodiscard]] std::string name() const {
    return !pair.empty() ? pair : at ? at->tcp.ToString() : dir;
  }
  // As in "keyferry in DIR".
  [[nodiscard]] std::string where() const { return at ? "at " + at->tcp.ToString() : "in " + dir; }
};

}  // namespace keyferry::cli::control
