#include "cli/sidecars/merge.h"

#include <algorithm>
#include <functional>

#include "core/resp/slot.h"
#include "migrate/report/readiness.h"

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

migrate::SourceCost Total(const migrate::SourceCost& a, const migrate::SourceCost& b) {
  return {a.commands + b.commands, a.bytes_read + b.bytes_read, a.forks + b.forks};
}

bool HaveSameSource(const migrate::Report& a, const migrate::Report& b) {
  return a.source == b.source ||
         std::ranges::find_first_of(a.source_ids, b.source_ids) != a.source_ids.end();
}

// The slots of any one source that none of its sidecars carries.
std::string SlotsLeftOutByAll(const std::vector<FolderReport>& parts) {
  SlotSet left_out;
  for (const FolderReport& part : parts) {
    SlotSet of_source = AllSlots();
    for (const FolderReport& other : parts) {
      if (!HaveSameSource(part.report, other.report)) continue;
      of_source &= ParseSlots(other.report.slots_left_out).value_or(AllSlots());
    }
    left_out |= of_source;
  }
  return FormatSlots(left_out);
}

void AddFigures(migrate::Report& whole, const migrate::Report& part) {
  whole.state = std::min(whole.state, part.state);
  if (whole.idle_side && part.idle_side) {
    migrate::IdleSideReport& idle = *whole.idle_side;
    idle.fence = std::max(idle.fence, part.idle_side->fence);
    idle.clients_unmoved |= part.idle_side->clients_unmoved;
    idle.stray_keys.insert(idle.stray_keys.end(), part.idle_side->stray_keys.begin(),
                           part.idle_side->stray_keys.end());
  }
  Combine(whole.lag_bytes, part.lag_bytes, std::plus());
  Combine(whole.lag, part.lag, kLarger);
  Combine(whole.last_verify, part.last_verify, Both);
  Combine(whole.source_cost, part.source_cost, Total);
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
  whole.known_difference.clear();
  whole.merged = true;
  whole.slots_left_out = SlotsLeftOutByAll(parts);
  for (const FolderReport& part : parts) {
    if (&part != &parts.front()) AddFigures(whole, part.report);
    const std::string prefix = part.dir + ": ";
    if (!part.report.error.empty()) AddDistinct(whole.error, prefix + part.report.error, "; ");
    if (!part.report.known_difference.empty())
      AddDistinct(whole.known_difference, prefix + part.report.known_difference, "; ");
    AddDistinct(whole.uncounted, part.report.uncounted, "; ");
    for (const std::string& id : part.report.source_ids) {
      if (std::ranges::count(whole.source_ids, id) == 0) whole.source_ids.push_back(id);
    }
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
  whole.others += part.others;
  whole.remarks.insert(whole.remarks.end(), part.remarks.begin(), part.remarks.end());
  const auto size = [](const std::optional<Millis>& drift) {
    return drift ? abs(*drift) : Millis(-1);
  };
  if (size(part.worst_ttl_drift) > size(whole.worst_ttl_drift)) {
    whole.worst_ttl_drift = part.worst_ttl_drift;
  }
  AddDistinct(whole.not_compared, part.not_compared, "; ");
}

}  // namespace keyferry::cli
