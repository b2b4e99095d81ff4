#include "migrate/preflight/checks/rules.h"

#include <sys/statvfs.h>

#include <algorithm>

#include "core/base/text.h"
#include "core/keys/capabilities.h"
#include "core/keys/selection.h"
#include "migrate/report/status_report.h"
#include "proxy/link/scan/scanned_server.h"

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
                    FindingList& findings) {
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

constexpr uint64_t kMiB = 1 << 20;
// How long keyferry may be away without a new full copy, and the target without a full disk.
constexpr uint64_t kLinkOutageSeconds = 60;
constexpr uint64_t kTargetOutageSeconds = 600;
// A snapshot is taken to need this long to start, and then to be saved and sent at this pace.
constexpr uint64_t kSnapshotDelaySeconds = 10;
constexpr uint64_t kSnapshotBytesPerSecond = 50 * kMiB;

uint64_t DataBytes(const Masters& masters) {
  uint64_t bytes = 0;
  for (const Master& master : masters) bytes += master.data_bytes();
  return bytes;
}

uint64_t DiskNeeded(const Masters& sources) {
  // A snapshot is seldom larger than the memory that its keys take.
  uint64_t need = DataBytes(sources);
  for (const Master& source : sources)
    need += source.written_per_second.value_or(0) * kTargetOutageSeconds;
  return need;
}

// As docs/performance.md has them for small keys.
constexpr uint64_t kKeysCopiedPerSecond = 330'000;
constexpr uint64_t kKeysVerifiedPerSecond = 200'000;
constexpr uint64_t kBytesPerSecond = 100 * kMiB;

Millis TimeFor(uint64_t amount, uint64_t per_second) {
  return Millis(per_second > 0 ? amount * 1000 / per_second : 0);
}

uint64_t Figure(const Master& master, std::string_view name) {
  return std::max<int64_t>(master.info.Number(name).value_or(0), 0);
}

// Twice the need, in whole MiB. Redis 2's CONFIG SET takes no units.
std::string Ample(uint64_t bytes) { return std::to_string((2 * bytes / kMiB + 1) * kMiB); }

// The folder need not exist yet.
std::optional<uint64_t> FreeBytes(std::string dir) {
  struct statvfs disk {};
  while (statvfs(dir.c_str(), &disk) != 0) {
    std::string parent = io::FolderOf(dir);
    if (parent == dir) return std::nullopt;
    dir = std::move(parent);
  }
  return uint64_t{disk.f_bavail} * disk.f_frsize;
}

struct BufferLimit {
  uint64_t hard = 0;
  uint64_t soft = 0;
  uint64_t soft_seconds = 0;
};

std::optional<BufferLimit> ReplicaLimit(const Master& source) {
  if (!source.output_buffer_limits) return std::nullopt;
  const auto words = Split(*source.output_buffer_limits, ' ');
  for (size_t i = 0; i + 3 < words.size(); ++i) {
    if (words[i] != "slave" && words[i] != "replica") continue;
    const auto number = [&](size_t n) { return ParseInt<uint64_t>(words[i + n]).value_or(0); };
    return BufferLimit{number(1), number(2), number(3)};
  }
  return std::nullopt;
}

void JudgeBacklog(const Master& source, uint64_t rate, FindingList& findings) {
  const uint64_t size = Figure(source, "repl_backlog_size");
  if (size == 0 || size >= rate * kLinkOutageSeconds) return;
  findings.push_back(
      {Severity::kWarning, "backlog",
       fmt::format("{} is written at {}/s, so its backlog of {} lasts {:.1f} s, and a longer break "
                   "costs a full copy",
                   source.name, FormatBytes(rate), FormatBytes(size),
                   static_cast<double>(size) / static_cast<double>(rate)),
       "CONFIG SET repl-backlog-size " + Ample(rate * kLinkOutageSeconds)});
}

void JudgeOutputBuffer(const Master& source, uint64_t rate, FindingList& findings) {
  const uint64_t seconds = kSnapshotDelaySeconds + source.data_bytes() / kSnapshotBytesPerSecond;
  const uint64_t need = rate * seconds;
  const std::optional<BufferLimit> limit = ReplicaLimit(source);
  if (!limit) {
    findings.push_back({Severity::kNote, "output-buffer",
                        source.name + " does not tell its client-output-buffer-limit",
                        fmt::format("make sure that it allows replicas {}",
                                    FormatBytes(std::max(2 * need, kMiB)))});
    return;
  }
  // From 7.0, a hard limit under the backlog's size counts as that size.
  const uint64_t hard = source.info.version() < resp::Version{7, 0} || limit->hard == 0
                            ? limit->hard
                            : std::max(limit->hard, Figure(source, "repl_backlog_size"));
  const bool over_hard = hard > 0 && need > hard;
  const bool over_soft = limit->soft > 0 && seconds > limit->soft_seconds &&
                         rate * (seconds - limit->soft_seconds) > limit->soft;
  if (!over_hard && !over_soft) return;
  findings.push_back(
      {Severity::kWarning, "output-buffer",
       fmt::format("{} would gather about {} of writes while it sends its snapshot, and cuts off a "
                   "replica at {}",
                   source.name, FormatBytes(need), FormatBytes(over_hard ? hard : limit->soft)),
       fmt::format("CONFIG SET client-output-buffer-limit \"slave {} 0 0\"",
                   Ample(std::max(need, hard / 2)))});
}

}  // namespace

void JudgeTargetState(const Facts& facts, FindingList& findings) {
  for (const Master& target : facts.targets) {
    if (target.info.Text("role") == "slave") {
      findings.push_back({Severity::kProblem, "role", target.name + " is a replica",
                          "give its master as TARGET, or run REPLICAOF NO ONE on it"});
    }
  }
}

void JudgeVersions(const Facts& facts, FindingList& findings) {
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

void JudgeModules(const Facts& facts, FindingList& findings) {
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

void JudgeEviction(const Facts& facts, FindingList& findings) {
  for (const Master& target : facts.targets) {
    const std::string_view policy = target.info.Text("maxmemory_policy");
    if (policy.empty() || policy == "noeviction") continue;
    findings.push_back({Severity::kWarning, "eviction",
                        fmt::format("{} has maxmemory-policy {}, and may evict migrated keys",
                                    target.name, Printable(policy)),
                        "CONFIG SET maxmemory-policy noeviction"});
  }
}

void JudgeClocks(const Facts& facts, FindingList& findings) {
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

void JudgeScanning(const Facts& facts, FindingList& findings) {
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

void JudgeMemory(const Facts& facts, FindingList& findings) {
  const auto total = static_cast<double>(DataBytes(facts.sources));
  // How much a filter leaves out, or how many keys are replaced, is not known.
  const config::Options& options = facts.options;
  config::SelectionOptions filters = options.selection;
  filters.key_prefix.clear();
  const bool at_most = Selection(filters).filters_keys() || !filters.exclude_dbs.empty() ||
                       options.existing == config::Existing::kReplace;
  // On a shared target, a flush spares the keys of others.
  const bool empties =
      options.existing == config::Existing::kFlush && !Selection(options.selection).shares_target();
  for (const Master& target : facts.targets) {
    const uint64_t maxmemory = Figure(target, "maxmemory");
    const uint64_t limit = maxmemory > 0 ? maxmemory : Figure(target, "total_system_memory");
    const uint64_t freed = empties ? target.data_bytes() : 0;
    const uint64_t used = Figure(target, "used_memory") - freed;
    const auto need = static_cast<uint64_t>(total * target.share);
    if (limit == 0 || used + need <= limit) continue;
    findings.push_back(
        {at_most ? Severity::kWarning : Severity::kProblem, "memory",
         fmt::format("{} would get {} {}, and has {} free of its {} of {}", target.name,
                     at_most ? "up to" : "about", FormatBytes(need),
                     FormatBytes(limit - std::min(used, limit)),
                     maxmemory > 0 ? "maxmemory" : "machine's memory", FormatBytes(limit)),
         maxmemory > 0
             ? fmt::format("CONFIG SET maxmemory {}mb", (used + need + need / 4) / kMiB + 1)
             : "take a larger target, or carry less with --include-key"});
  }
}

std::optional<Plan> MakePlan(const Facts& facts) {
  if (facts.sources.empty() || !std::ranges::all_of(facts.sources, Tells)) return std::nullopt;
  Plan plan{.bytes = DataBytes(facts.sources), .disk_bytes = DiskNeeded(facts.sources)};
  Millis delays{0};
  for (const Master& source : facts.sources) {
    for (const auto& [db, count] : source.info.key_counts()) plan.keys += count;
    delays += source.snapshot_delay;
  }
  const config::Options& options = facts.options;
  const auto at_once =
      std::min(static_cast<int64_t>(facts.sources.size()), int64_t{options.snapshots_at_once()});
  const Millis by_bytes = TimeFor(plan.bytes, kBytesPerSecond);
  plan.copy =
      delays / at_once + std::max({TimeFor(plan.keys, kKeysCopiedPerSecond), by_bytes,
                                   TimeFor(plan.keys, options.rate.commands_per_second.value_or(0)),
                                   TimeFor(plan.bytes, options.rate.bytes_per_second.value_or(0))});
  plan.verify = std::max(TimeFor(plan.keys, kKeysVerifiedPerSecond), by_bytes);
  return plan;
}

void JudgeDisk(const Facts& facts, FindingList& findings) {
  const uint64_t need = DiskNeeded(facts.sources);
  const auto warn = [&](const std::string& room, std::string_view cure) {
    findings.push_back({Severity::kWarning, "disk",
                        fmt::format("the data folder may need {}, and {}", FormatBytes(need), room),
                        std::string(cure)});
  };
  const config::Options& options = facts.options;
  if (const auto free = FreeBytes(options.dir); free && *free < need) {
    warn(fmt::format("{} has {} free", Printable(options.dir), FormatBytes(*free)),
         "make room, or choose another disk with --dir");
  }
  if (const auto limit = options.aof.max_disk_bytes; limit && *limit < need) {
    warn("--max-disk is " + FormatBytes(*limit), "raise --max-disk");
  }
}

void JudgeBuffers(const Facts& facts, FindingList& findings) {
  if (facts.options.link.mode == config::Mode::kScan) return;
  for (const Master& source : facts.sources) {
    if (const auto rate = source.written_per_second) {
      JudgeBacklog(source, *rate, findings);
      JudgeOutputBuffer(source, *rate, findings);
    } else {
      findings.push_back({Severity::kNote, "backlog",
                          source.name + " does not tell how fast it is written",
                          "make sure that its repl-backlog-size holds a minute of writes"});
    }
  }
}

}  // namespace keyferry::migrate::check
