#include "migrate/report/finding.h"

#include "core/base/text.h"

namespace keyferry::migrate::check {

Finding ProblemFrom(std::string topic, const Status& refusal, std::string_view usual_cure) {
  const std::string_view text = refusal.message();
  const size_t split = text.rfind("; ");
  return {Severity::kProblem, std::move(topic), Printable(text.substr(0, split)),
          Printable(split == std::string_view::npos ? usual_cure : text.substr(split + 2))};
}

}  // namespace keyferry::migrate::check
