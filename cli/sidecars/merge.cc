#include "cli/sidecars/merge.h"

#include <algorithm>
#include <functional>

namespace keyferry::cli {
namespace {

const auto kLarger = [](auto a, auto b) { return std::max(a, b); };

template <typename T, typename Join>
void Combine(std::optional<T>& whole, const std::optional<T>& part, Join join) {
  whole = whole && part ? std::optional<T>(join(*whole, *part)) : std::nullopt;
}

// Returns whether `item` was new.
bool AddDistinct(std::string& list, const std::string& item, const std::string& separator) {
  const std::string framed = separator + list + separator;
  if (item.empty() || framed.find(separator + item + separator) != std::string::npos) return false;
  list += (list.empty() ? "" : separator) + item;
  return true;
}

migrate::LastVerify Both(const migrate::LastVerify& a, const migrate::LastVerify& b) {
  return {std::min(a.finished, b.finished), a.equal && b.equal, a.complete && b.complete,
          a.differences + b.differences};
}

void AddFigures(migrate::Report& whole, const migrate::Report& part) {
  whole.state = std::min(whole.state, part.state);
  Combine(whole.lag_bytes, part.lag_bytes, std::plus());
  Combine(whole.lag, part.lag, kLarger);
  Combine(whole.last_verify, part.last_verify, Both);
  Combine(whole.source_keys, part.source_keys, std::plus());
  // Sidecars that write to the same target each count all of it.
  if (AddDistinct(whole.target, part.target, ", ")) {
    Combine(whole.target_keys, part.target_keys, std::plus());
    Combine(whole.target_evictions, part.target_evictions, std::plus());
  } else {
    Combine(whole.target_keys, part.target_keys, kLarger);
    Combine(whole.target_evictions, part.target_evictions, kLarger);
  }
  AddDistinct(whole.source, part.source, ", ");
  whole.shards.insert(whole.shards.end(), part.shards.begin(), part.shards.end());
}

}  // namespace

migrate::Report MergeReports(const std::vector<FolderReport>& parts) {
  migrate::Report whole = parts.front().report;
  if (parts.size() == 1) return whole;
  whole.error.clear();
  whole.warnings.clear();
  for (const FolderReport& part : parts) {
    if (&part != &parts.front()) AddFigures(whole, part.report);
    const std::string prefix = part.dir + ": ";
    if (!part.report.error.empty()) AddDistinct(whole.error, prefix + part.report.error, "; ");
    for (const std::string& warning : part.report.warnings)
      whole.warnings.push_back(prefix + warning);
  }
  return whole;
}

void MergeFindings(migrate::Findings& whole, const migrate::Findings& part) {
  whole.equal = whole.equal && part.equal;
  whole.exact = whole.exact && part.exact;
  for (const auto& [db, counts] : part.databases) {
    whole.databases[db].source += counts.source;
    whole.databases[db].target += counts.target;
  }
  whole.compared += part.compared;
  whole.missing += part.missing;
  whole.extra += part.extra;
  whole.value += part.value;
  whole.ttl += part.ttl;
  whole.unsettled += part.unsettled;
  whole.repaired += part.repaired;
  const auto size = [](const std::optional<Millis>& drift) {
    return drift ? abs(*drift) : Millis(-1);
  };
  if (size(part.worst_ttl_drift) > size(whole.worst_ttl_drift)) {
    whole.worst_ttl_drift = part.worst_ttl_drift;
  }
  AddDistinct(whole.not_compared, part.not_compared, "; ");
}

}  // namespace keyferry::cli
