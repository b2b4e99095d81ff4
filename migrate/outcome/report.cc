#include "migrate/outcome/report.h"

#include <array>

namespace keyferry::migrate {

std::string_view StateName(State state) {
  static constexpr std::array kNames = {"failed",      "connecting", "snapshot",
                                        "catching-up", "in-sync",    "done"};
  return kNames.at(static_cast<size_t>(state));
}

}  // namespace keyferry::migrate
