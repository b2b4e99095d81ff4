#include "migrate/report/status_report.h"

#include <fmt/format.h>

#include <array>
#include <cmath>

namespace keyferry::migrate {

std::string_view StateName(State state) {
  static constexpr std::array kNames = {"failed",      "connecting", "snapshot",
                                        "catching-up", "in-sync",    "done"};
  return kNames.at(static_cast<size_t>(state));
}

std::string SkewWarning(std::optional<Millis> source_skew, std::optional<Millis> target_skew) {
  if (!source_skew || !target_skew) return {};
  const double ahead = std::chrono::duration<double>(*target_skew - *source_skew).count();
  if (std::abs(ahead) < 1) return {};
  return fmt::format(
      "the target's clock is {:.1f} s {} the source's, so after the cutover keys expire that much "
      "{}",
      std::abs(ahead), ahead > 0 ? "ahead of" : "behind", ahead > 0 ? "sooner" : "later");
}

std::string SkewWarning(const Report& report) {
  for (const ShardReport& shard : report.shards) {
    if (auto warning = SkewWarning(shard.source_clock_skew, shard.target_clock_skew);
        !warning.empty())
      return warning;
  }
  return {};
}

}  // namespace keyferry::migrate
