// Whether the target suits the source.
#include <algorithm>

#include "migrate/check/rules.h"
#include "migrate/keys/abilities.h"
#include "migrate/routing/selection.h"
#include "migrate/watch/target_watch.h"
#include "proxy/base/text.h"

namespace keyferry::migrate::check {
namespace {

struct Feature {
  resp::Version since;
  std::string_view name;
  std::string_view type;  // Of the keys that have it, as --include-type takes it.
};

constexpr Feature kFeatures[] = {
    {{5, 0}, "streams", "stream"},
    {{7, 0}, "functions"},
    {{7, 4}, "deadlines on hash fields", "hash"},
    {{8, 6}, "streams' idempotent producers", "stream"},
    {{8, 8}, "arrays", "array"},
};

resp::Version VersionOf(const Master& master) { return master.info.version(); }

bool Tells(const Master& master) { return VersionOf(master) != resp::Version(); }

void JudgeDowngrade(const Master& source, const Master& target, const Selection& selection,
                    Findings& findings) {
  std::string lost;
  for (const auto& [since, name, type] : kFeatures) {
    if (!type.empty() && !selection.IncludesType(type)) continue;
    if (VersionOf(target) < since && since <= VersionOf(source)) {
      lost.append(lost.empty() ? "" : " or ").append(name);
    }
  }
  if (lost.empty()) return;
  findings.push_back(
      {Severity::kWarning, "versions",
       fmt::format("the source is {}, and the target, {}, cannot hold {}",
                   Printable(source.info.product()), Printable(target.info.product()), lost),
       "if the source uses them, take a newer target or --skip-unsupported"});
}

}  // namespace

void JudgeTargetState(const Facts& facts, Findings& findings) {
  for (const Master& target : facts.targets) {
    if (target.info.Text("role") == "slave") {
      findings.push_back({Severity::kProblem, "role", target.name + " is a replica",
                          "give its master as TARGET, or run REPLICAOF NO ONE on it"});
    }
  }
}

void JudgeVersions(const Facts& facts, Findings& findings) {
  if (facts.sources.empty()) return;
  const auto [oldest, newest] = std::ranges::minmax_element(facts.sources, {}, VersionOf);
  const auto target = std::ranges::min_element(facts.targets, {}, VersionOf);
  if (Tells(*target))
    JudgeDowngrade(*newest, *target, Selection(facts.options.selection), findings);
  if (!Tells(*oldest) || VersionOf(*oldest) >= resp::Version{6, 2}) return;
  findings.push_back(
      {Severity::kNote, "versions",
       fmt::format("{} is {}, which cannot pause writes{}", oldest->name,
                   Printable(oldest->info.product()),
                   VersionOf(*oldest) < resp::Version{2, 8} ? " or resume a cut link" : ""),
       "stop its writers yourself before the cutover"});
}

void JudgeModules(const Facts& facts, Findings& findings) {
  std::set<std::string> used;
  for (const Master& source : facts.sources) {
    if (source.modules) {
      used.insert(source.modules->begin(), source.modules->end());
    } else {
      findings.push_back({Severity::kNote, "modules", source.name + " does not list its modules",
                          "make sure that the target has any that it uses"});
    }
  }
  used.erase(std::string(kScriptingModule));
  const bool left_out =
      facts.options.skip_unsupported || !Selection(facts.options.selection).IncludesType("module");
  if (!left_out && std::ranges::any_of(facts.sources, &Master::has_run_vadd)) {
    findings.push_back(
        {Severity::kWarning, "modules",
         "the source's clients use VADD, and Redis 8.8.0 tells no replica when that changes an "
         "element that exists",
         "stop such updates, then run `keyferry verify --repair` before the cutover"});
  }
  for (const std::string& module : used) {
    const auto lacking = std::ranges::find_if(facts.targets, [&](const Master& target) {
      return !target.modules || !target.modules->contains(module);
    });
    if (lacking == facts.targets.end()) continue;
    findings.push_back(
        {left_out ? Severity::kNote : Severity::kWarning, "modules",
         fmt::format("the source has the module {}, and {} {}", module, lacking->name,
                     lacking->modules ? "does not" : "does not list its own"),
         "load it on the target, or leave its keys out with --skip-unsupported"});
  }
}

void JudgeEviction(const Facts& facts, Findings& findings) {
  for (const Master& target : facts.targets) {
    const std::string_view policy = target.info.Text("maxmemory_policy");
    if (policy.empty() || policy == "noeviction") continue;
    findings.push_back({Severity::kWarning, "eviction",
                        fmt::format("{} has maxmemory-policy {}, and may evict migrated keys",
                                    target.name, Printable(policy)),
                        "CONFIG SET maxmemory-policy noeviction"});
  }
}

void JudgeClocks(const Facts& facts, Findings& findings) {
  for (const Master& source : facts.sources) {
    for (const Master& target : facts.targets) {
      std::string warning = SkewWarning(source.skew, target.skew);
      if (warning.empty()) continue;
      findings.push_back(
          {Severity::kWarning, "clock", std::move(warning),
           fmt::format("set the clocks of {} and {} by NTP", source.name, target.name)});
      return;
    }
  }
}

}  // namespace keyferry::migrate::check
