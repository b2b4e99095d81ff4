#include "cli/web/exposition.h"

#include <prometheus/metric_family.h>
#include <prometheus/text_serializer.h>

#include <algorithm>

#include "core/base/text.h"

namespace keyferry::web {

struct Exposition::Families {
  std::vector<prometheus::MetricFamily> all;
};

Labels With(Labels labels, std::string_view name, std::string_view value) {
  labels.emplace_back(name, value);
  return labels;
}

Exposition::Exposition() : families_(std::make_unique<Families>()) {}

Exposition::~Exposition() = default;

void Exposition::Add(std::string_view name, std::string_view help, Figure figure,
                     const Labels& labels) {
  if (!figure.value) return;
  const std::string full_name = "keyferry_" + std::string(name);
  std::vector<prometheus::MetricFamily>& all = families_->all;
  auto family = std::ranges::find(all, full_name, &prometheus::MetricFamily::name);
  if (family == all.end()) {
    using prometheus::MetricType;
    const MetricType type = name.ends_with("_total") ? MetricType::Counter : MetricType::Gauge;
    family = all.insert(all.end(), {full_name, std::string(help), type, {}});
  }
  prometheus::ClientMetric& metric = family->metric.emplace_back();
  metric.counter.value = metric.gauge.value = *figure.value;
  for (const Labels* some : {&std::as_const(common_), &labels}) {
    for (const auto& [label, value] : *some)
      metric.label.push_back({std::string(label), Printable(value)});
  }
}

std::string Exposition::Text() const {
  return prometheus::TextSerializer().Serialize(families_->all);
}

}  // namespace keyferry::web
