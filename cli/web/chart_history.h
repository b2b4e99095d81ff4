// The recent past of a few figures, for the page's charts.
#pragma once

#include <fmt/format.h>

#include <deque>
#include <mutex>
#include <string>

#include "cli/web/exposition.h"

namespace keyferry::web {

// Safe from any thread.
class ChartHistory {
 public:
  static constexpr size_t kMaxPoints = 600;

  void Add(WallTime time, std::initializer_list<Figure> figures) {
    std::string point = fmt::format("[{}", ToUnixMs(time));
    for (const Figure& each : figures)
      point += each.value ? fmt::format(",{:g}", *each.value) : ",null";
    const std::lock_guard lock(mutex_);
    if (points_.size() == kMaxPoints) points_.pop_front();
    points_.push_back(point + "]");
  }

  // [[unix_ms, figure, ...], ...], oldest first.
  [[nodiscard]] std::string Json() const {
    const std::lock_guard lock(mutex_);
    return fmt::format("[{}]", fmt::join(points_, ","));
  }

 private:
  mutable std::mutex mutex_;
  std::deque<std::string> points_;
};

}  // namespace keyferry::web
