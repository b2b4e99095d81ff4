#include "cli/sidecars/merge.h"

#include <algorithm>
#include <functional>

#include "core/keys/selection.h"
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
std::string SlotsLeftOutByAll(const std::vector<SidecarReport>& parts) {
  SlotSet left_out;
  for (const SidecarReport& part : parts) {
    SlotSet of_source = AllSlots();
    for (const SidecarReport& other : parts) {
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
  for (const gateway::GatewayFigures& each : part.gateways) {
    if (std::ranges::count(whole.gateways, each.name, &gateway::GatewayFigures::name) == 0)
      whole.gateways.push_back(each);
  }
  if (!whole.direct_clients) whole.direct_clients = part.direct_clients;
  whole.shards.insert(whole.shards.end(), part.shards.begin(), part.shards.end());
}

migrate::Report MergeShares(const std::vector<SidecarReport>& parts) {
  migrate::Report whole = parts.front().report;
  whole.error.clear();
  whole.warnings.clear();
  whole.known_difference.clear();
  whole.merged = true;
  whole.slots_left_out = SlotsLeftOutByAll(parts);
  for (const SidecarReport& part : parts) {
    if (&part != &parts.front()) AddFigures(whole, part.report);
    const std::string prefix = part.place.name() + ": ";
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

// Its share of every figure is missing, and nothing says which slots it has.
void AddUnknown(migrate::Report& whole, const Status& silence) {
  whole.state = std::min(whole.state, migrate::State::kConnecting);
  AddDistinct(whole.error, silence.message(), "; ");
  whole.lag.reset();
  whole.lag_bytes.reset();
  whole.source_keys.reset();
  whole.last_verify.reset();
  whole.slots_left_out.clear();
}

}  // namespace

migrate::Report MergeReports(const std::vector<SidecarReport>& parts) {
  migrate::Report whole = parts.front().report;
  if (parts.size() == 1) return whole;
  std::vector<migrate::SidecarRow> rows;
  std::vector<SidecarReport> answered;
  for (const SidecarReport& part : parts) {
    rows.push_back({part.place.name(),
                    part.silence.ok() ? std::optional(part.report.state) : std::nullopt,
                    part.silence.ok() ? part.report.error : part.silence.message()});
    if (part.silence.ok()) answered.push_back(part);
  }
  if (std::ranges::any_of(parts, [](const SidecarReport& part) { return part.report.of_pairs; })) {
    std::vector<migrate::Report> pairs;
    for (SidecarReport& pair : SplitIntoPairs(parts)) pairs.push_back(std::move(pair.report));
    whole = SumUpPairs(std::move(pairs));
    for (const SidecarReport& part : parts) {
      if (part.report.of_pairs)
        whole.warnings.insert(whole.warnings.end(), part.report.warnings.begin(),
                              part.report.warnings.end());
    }
  } else if (!answered.empty()) {
    whole = MergeShares(answered);
  }
  for (const SidecarReport& part : parts) {
    if (!part.silence.ok()) AddUnknown(whole, part.silence);
  }
  std::ranges::stable_sort(rows, {}, &migrate::SidecarRow::state);
  whole.sidecars = std::move(rows);
  return whole;
}

std::vector<SidecarReport> SplitIntoPairs(const std::vector<SidecarReport>& parts) {
  std::vector<SidecarReport> pairs;
  for (const SidecarReport& part : parts) {
    for (const migrate::Report& pair : part.report.pairs)
      pairs.push_back({{part.place.dir, part.place.at, pair.name}, pair, {}, part.ended});
    if (part.report.of_pairs) continue;
    migrate::Report& lone = pairs.emplace_back(part).report;
    lone.name = part.place.name();
    if (!part.silence.ok()) lone.error = part.silence.message();
  }
  return pairs;
}

migrate::Report SumUpPairs(std::vector<migrate::Report> pairs) {
  migrate::Report whole{.state = migrate::State::kDone,
                        .lag_bytes = 0,
                        .lag = Millis(0),
                        .source_keys = 0,
                        .target_keys = 0,
                        .of_pairs = true};
  const migrate::Report* worst = nullptr;
  size_t obstructed = 0;
  for (const migrate::Report& pair : pairs) {
    whole.state = std::min(whole.state, pair.state);
    if (pair.state == migrate::State::kDone) continue;
    Combine(whole.lag_bytes, pair.lag_bytes, std::plus());
    Combine(whole.lag, pair.lag, kLarger);
    Combine(whole.source_keys, pair.source_keys, std::plus());
    Combine(whole.target_keys, pair.target_keys, std::plus());
    if (pair.error.empty()) continue;
    ++obstructed;
    if (worst == nullptr || pair.state < worst->state) worst = &pair;
  }
  if (worst != nullptr) whole.error = worst->name + ": " + worst->error;
  if (obstructed > 1) whole.error += fmt::format(" (and {} more)", obstructed - 1);
  if (!pairs.empty() && std::ranges::all_of(pairs, [](const migrate::Report& pair) {
        return pair.direction == migrate::Direction::kReverse;
      }))
    whole.direction = migrate::Direction::kReverse;
  whole.pairs = std::move(pairs);
  return whole;
}

bool IsChosen(const std::vector<std::string>& only, const std::string& name) {
  return only.empty() || std::ranges::any_of(only, [&](const std::string& glob) {
           return glob == name || MatchesGlob(glob, name);
         });
}

int Urgency(const migrate::Report& report) {
  constexpr int kStates = static_cast<int>(migrate::State::kDone) + 1;
  const int band = !report.error.empty()                    ? 0
                   : report.state < migrate::State::kInSync ? 1
                   : !report.warnings.empty()               ? 2
                                                            : 3;
  return band * kStates + static_cast<int>(report.state);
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
