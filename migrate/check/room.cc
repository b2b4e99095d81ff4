// Whether each place that the data passes is large enough. All of it is estimate.
#include <sys/statvfs.h>

#include <algorithm>

#include "migrate/check/rules.h"
#include "migrate/routing/selection.h"
#include "proxy/base/text.h"

namespace keyferry::migrate::check {
namespace {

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

void JudgeBacklog(const Master& source, uint64_t rate, Findings& findings) {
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

void JudgeOutputBuffer(const Master& source, uint64_t rate, Findings& findings) {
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

void JudgeMemory(const Facts& facts, Findings& findings) {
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

void JudgeDisk(const Facts& facts, Findings& findings) {
  // A snapshot is seldom larger than the memory that its keys take.
  uint64_t need = DataBytes(facts.sources);
  for (const Master& source : facts.sources) {
    need += source.written_per_second.value_or(0) * kTargetOutageSeconds;
  }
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

void JudgeBuffers(const Facts& facts, Findings& findings) {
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
