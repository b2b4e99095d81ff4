// Whether the source can be followed with --mode scan.
#include "migrate/check/rules.h"
#include "proxy/link/scan/source.h"

namespace keyferry::migrate::check {

void JudgeScanning(const Facts& facts, Findings& findings) {
  if (facts.options.link.mode != config::Mode::kScan) return;
  for (const Master& source : facts.sources) {
    const resp::Version version = source.info.version();
    if (source.info.Text("role") == "slave") {
      findings.push_back({Severity::kProblem, "role",
                          source.name + " is a replica, and --mode scan reads from masters",
                          "give its master as SOURCE"});
    }
    if (version != resp::Version() && version < resp::Version{2, 8}) {
      findings.push_back({Severity::kProblem, "notifications",
                          source.name + " is too old to have keyspace notifications",
                          "leave out --mode scan"});
    } else if (!source.keyspace_events) {
      findings.push_back({Severity::kNote, "notifications",
                          source.name + " does not tell its notify-keyspace-events",
                          "make sure that it has A and E, or writes will be missed"});
    } else if (const auto pattern = scan::PatternFor(source.keyspace_events); !pattern.ok()) {
      findings.push_back(
          ProblemFrom("notifications", pattern.status().In(source.name), "set it to AE"));
    }
  }
}

}  // namespace keyferry::migrate::check
