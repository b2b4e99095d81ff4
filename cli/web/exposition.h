// One scrape's metrics, in Prometheus's text format.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "core/base/units.h"

namespace keyferry::web {

// A figure in Prometheus's base units, or an unknown one.
struct Figure {
  template <typename Number>
  requires std::is_arithmetic_v<Number> Figure(Number number)
      : value(static_cast<double>(number)) {}
  Figure(Offset offset) : Figure(offset.value()) {}
  Figure(Millis time) : value(std::chrono::duration<double>(time).count()) {}
  Figure(WallTime time) : Figure(time.time_since_epoch()) {}
  template <typename T>
  Figure(const std::optional<T>& maybe) : value(maybe ? Figure(*maybe).value : std::nullopt) {}

  std::optional<double> value;
};

using Labels = std::vector<std::pair<std::string_view, std::string>>;

// `labels` and one more.
Labels With(Labels labels, std::string_view name, std::string_view value);

class Exposition {
 public:
  Exposition();
  ~Exposition();

  // "keyferry_" goes before `name`. One that ends in "_total" is a counter, and any other a gauge.
  // An unknown figure is left out, since 0 would be a lie.
  void Add(std::string_view name, std::string_view help, Figure figure, const Labels& labels = {});
  // For all that is added from now on.
  void SetCommonLabels(Labels labels) { common_ = std::move(labels); }
  [[nodiscard]] std::string Text() const;

 private:
  struct Families;
  std::unique_ptr<Families> families_;
  Labels common_;
};

}  // namespace keyferry::web
