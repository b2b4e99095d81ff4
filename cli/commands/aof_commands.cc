// `keyferry aof`: check, info, freshest and rewrite.
#include <fmt/chrono.h>

#include "cli/commands/pair_commands.h"
#include "cli/commands/subcommand.h"
#include "cli/control/control_client.h"
#include "cli/control/folder_lock.h"
#include "cli/control/json.h"
#include "cli/output/aof_json.h"
#include "cli/output/console.h"
#include "cli/output/format.h"
#include "cli/output/progress.h"
#include "core/base/text.h"
#include "proxy/aof/layout.h"
#include "proxy/aof_tools/mend.h"

namespace keyferry::cli {
namespace {

using aof_tools::Analysis;
using aof_tools::Aof;
using aof_tools::Part;

// Any other error means that the check itself could not be done.
bool IsFinding(const Status& status) {
  return status.Is(Code::kDamaged) || status.Is(Code::kTruncated) || status.Is(Code::kGone);
}

bool IsBase(const Part& part) { return part.entry.type == aof::ManifestEntry::Type::kBase; }

class AofChecker {
 public:
  AofChecker(const Invocation& invocation, bool fix) : invocation_(invocation), fix_(fix) {}

  Result<Exit> Run() {
    const auto paths = aof_tools::Locate(invocation_.operands.front());
    KF_TRY(Note(paths.status()));
    if (paths.ok()) {
      for (const std::string& path : *paths) KF_TRY(Note(CheckAof(path)));
    }
    if (invocation_.options.json) Print(CheckToJson(report_));
    return report_.errors.empty() ? Exit::kFine : Exit::kFinding;
  }

 private:
  template <typename... Args>
  void Say(fmt::format_string<Args...> format, Args&&... args) {
    if (invocation_.options.json) return;
    Print(Printable(fmt::format(format, std::forward<Args>(args)...)) + "\n");
  }

  // Takes a finding into the report, and passes on any other error.
  Status Note(const Status& status) {
    if (!IsFinding(status)) return status;
    Say("{}", status.message());
    report_.errors.push_back(status.message());
    return {};
  }

  void WarnOf(const Status& status) {
    if (status.ok()) return;
    Tell(fmt::format("warning: {}\n", Printable(status.message())));
    report_.warnings.push_back(status.message());
  }

  Status CheckAof(const std::string& path) {
    std::unique_ptr<FolderLock> lock;
    if (const auto folder = aof_tools::DataFolderOf(path); folder && fix_) {
      KF_ASSIGN(lock, FolderLock::Take(invocation_.loop, *folder));
    }
    KF_ASSIGN(const Aof aof, aof_tools::Describe(path));
    Say("Start checking {} AOF", aof.multi_part ? "Multi Part" : "Old-Style");
    WarnOf(aof.ledger_problem);
    line_ = 1;
    bool announced = false;
    for (const Part& part : aof.parts) {
      if (!IsBase(part) && !std::exchange(announced, true)) Say("Start to check INCR files.");
      KF_TRY(CheckPart(aof, part));
    }
    if (aof.multi_part) Say("All AOF files and manifest are valid");
    return {};
  }

  Status CheckPart(const Aof& aof, const Part& part) {
    const std::string& name = part.entry.name;
    KF_ASSIGN(const Analysis analysis, Analyze(aof, part));
    line_ += analysis.lines;
    report_.files.push_back({part.path, analysis, line_});
    if (!analysis.problem.empty()) Say("{}", analysis.problem);
    if (analysis.size > 0) {
      Say("AOF analyzed: filename={}, size={}, ok_up_to={}, ok_up_to_line={}, diff={}", name,
          analysis.size, analysis.ok_up_to, line_, analysis.diff());
    }
    if (analysis.diff() > 0) {
      KF_TRY(Fix(aof, part, analysis));
    } else {
      const std::string_view role = IsBase(part) ? "BASE " : "INCR ";
      Say("{}AOF {} is {}", aof.multi_part ? role : "", name,
          analysis.size > 0 ? "valid" : "empty");
    }
    WarnOf(aof_tools::CompareWithLedger(aof, part));
    return {};
  }

  Result<Analysis> Analyze(const Aof& aof, const Part& part) {
    if (!part.size) {
      return Error(Code::kGone, "Cannot open file {}: {}", part.path,
                   part.entry.name == aof::kGapName
                       ? "the migration has dropped files that it had applied, so this is no backup"
                       : "No such file or directory");
    }
    KF_ASSIGN(const auto file, io::RealFileSystem().Open(part.path, io::OpenMode::kRead));
    if (!IsBase(part)) return aof_tools::AnalyzeCommands(*file, 0, *part.size);
    KF_ASSIGN(const bool is_rdb, aof_tools::StartsWithRdb(*file, *part.size));
    if (aof.multi_part) Say("Start to check BASE AOF ({} format).", is_rdb ? "RDB" : "RESP");
    KF_ASSIGN(const uint64_t start, is_rdb ? CheckPreamble(*file) : Result(uint64_t{0}));
    return aof_tools::AnalyzeCommands(*file, start, std::max(start, *part.size));
  }

  Result<uint64_t> CheckPreamble(io::File& file) {
    Result<uint64_t> end = aof_tools::CheckRdb(file);
    if (end.ok()) Say("RDB preamble is OK, proceeding with AOF tail...");
    if (!IsFinding(end.status())) return end;
    KF_TRY(Note(end.status()));
    return Error(Code::kDamaged, "RDB preamble of AOF file is not sane, aborting.");
  }

  Status Fix(const Aof& aof, const Part& part, const Analysis& analysis) {
    const std::string& name = part.entry.name;
    if (!fix_) {
      return Error(Code::kDamaged, "AOF {} is not valid. Use the --fix option to try fixing it.",
                   name);
    }
    if (&part != &aof.parts.back()) {
      return Error(Code::kDamaged, "Failed to truncate AOF {} because it is not the last file",
                   name);
    }
    const std::string plan =
        fmt::format("This will shrink the AOF {} from {} bytes, with {} bytes, to {} bytes", name,
                    analysis.size, analysis.diff(), analysis.ok_up_to);
    Say("{}", plan);
    if (!invocation_.options.yes) {
      if (invocation_.options.json) Tell(Printable(plan) + "\n");
      if (!Confirm(invocation_.loop, "Continue?")) return Error(Code::kDamaged, "Aborting...");
    }
    Result<std::string> side = aof_tools::CutTail(aof, analysis);
    KF_TRY(side.status().As(Code::kFailed));
    report_.files.back().cut_to = *side;
    Say("The bytes that were cut are in {}", *side);
    Say("Successfully truncated AOF {}", name);
    return {};
  }

  const Invocation& invocation_;
  bool fix_;
  CheckReport report_;
  uint64_t line_ = 1;  // Runs on through an AOF's files.
};

std::string Cell(const std::optional<Offset>& offset) {
  return offset ? std::to_string(offset->value()) : "-";
}

std::string FileTable(const aof_tools::Aof& aof) {
  std::vector<std::vector<std::string>> rows = {
      {"file", "type", "size", "startoffset", "endoffset"}};
  for (const auto& [entry, path, size, changed] : aof.parts) {
    rows.push_back({entry.name, entry.type == aof::ManifestEntry::Type::kBase ? "base" : "incr",
                    size ? std::to_string(*size) : "missing", Cell(entry.start_offset),
                    Cell(entry.end_offset)});
  }
  return FormatTable(std::move(rows), "llrrr");
}

std::string Summary(const AofInfo& info) {
  const aof_tools::Freshness& freshness = info.freshness;
  uint64_t bytes = 0;
  for (const aof_tools::Part& part : info.aof.parts) bytes += part.size.value_or(0);
  std::string text =
      fmt::format("{} in {}\n", FormatBytes(bytes), Counted(info.aof.parts.size(), "file"));
  if (freshness.offset) {
    text += fmt::format("reaches offset {}, by {}\n", freshness.offset->value(),
                        EvidenceName(freshness.evidence));
  }
  if (!freshness.history.id.empty()) text += "replication id " + freshness.history.id + "\n";
  if (!freshness.whole) text += "lacks files, and cannot be loaded\n";
  return text;
}

Result<Exit> Info(const Invocation& invocation) {
  KF_ASSIGN(const auto paths, aof_tools::Locate(invocation.operands.front()));
  std::vector<AofInfo> infos;
  for (const std::string& path : paths) {
    AofInfo& info = infos.emplace_back();
    KF_ASSIGN(info.aof, aof_tools::Describe(path));
    KF_ASSIGN(info.freshness, aof_tools::FreshnessOf(info.aof, path));
    const Status& problem = info.aof.ledger_problem;
    if (!problem.ok()) Tell(fmt::format("warning: {}\n", Printable(problem.message())));
    if (invocation.options.json) continue;
    Print(fmt::format("{}{}\n{}{}", infos.size() > 1 ? "\n" : "", Printable(path),
                      FileTable(info.aof), Summary(info)));
  }
  if (invocation.options.json) Print(InfoToJson(infos));
  return Exit::kFine;
}

using aof_tools::Freshness;

// No heading, so that the first word is the winner.
std::string RankingTable(const std::vector<Freshness>& ranking) {
  std::vector<std::vector<std::string>> rows;
  for (const Freshness& each : ranking) {
    const auto seconds = static_cast<std::time_t>(ToUnixMs(each.changed) / 1000);
    rows.push_back({each.name,
                    each.offset ? fmt::format("offset {}", each.offset->value())
                                : fmt::format("changed {:%F %T} UTC", fmt::gmtime(seconds)),
                    fmt::format("by {}", EvidenceName(each.evidence))});
  }
  return FormatTable(std::move(rows), "lll");
}

Result<Exit> Freshest(const Invocation& invocation) {
  std::vector<Freshness> ranking;
  std::vector<std::string> warnings;
  for (const std::string& operand : invocation.operands) {
    KF_ASSIGN(const auto paths, aof_tools::Locate(operand));
    if (paths.size() > 1) {
      return Error(Code::kUsage, "{} holds {} AOFs; name one, such as {}", operand, paths.size(),
                   paths.front());
    }
    KF_ASSIGN(const aof_tools::Aof aof, aof_tools::Describe(paths.front()));
    if (!aof.ledger_problem.ok()) warnings.push_back(aof.ledger_problem.message());
    KF_ASSIGN(ranking.emplace_back(), aof_tools::FreshnessOf(aof, operand));
  }
  for (std::string& warning : aof_tools::Rank(ranking)) warnings.push_back(std::move(warning));
  Print(invocation.options.json ? RankingToJson(ranking, warnings) : RankingTable(ranking));
  for (const std::string& warning : warnings)
    Tell(fmt::format("warning: {}\n", Printable(warning)));
  return Exit::kFine;
}

Result<Exit> Rewrite(const Invocation& invocation) {
  KF_ASSIGN(const SidecarReport sidecar, TheOneMigration(invocation));
  const SteadyTime start = SteadyNow();
  LiveLine live;
  live.Show("rewrite: taking a new snapshot from the source");
  KF_ASSIGN(const control::ControlReply reply,
            control::Ask(invocation.loop, sidecar.place, {.command = control::Command::kRewrite}));
  live.Show("");
  KF_TRY(reply.status().In("no rewrite"));
  if (!reply.report)
    return Error(Code::kDamaged, "keyferry {} sent no report", sidecar.place.where());
  Print(invocation.options.json
            ? ReportToJson(*reply.report) + "\n"
            : fmt::format("The AOF has a new base after {}, and takes {}.\n",
                          FormatDuration(Since(start)),
                          FormatBytes(Sum(*reply.report, &migrate::ShardReport::disk_bytes))));
  return Exit::kFine;
}

}  // namespace

Subcommand AofCheckCommand() {
  auto fix = std::make_shared<bool>(false);
  return {
      .name = "aof check",
      .operands = {"PATH"},
      .summary = "Check an AOF as redis-check-aof does, and cut off an unsound end",
      .details =
          "PATH is an AOF file, a manifest, or a folder of a server's or of keyferry's.\n"
          "The exit status is 1 if it is not valid. --fix keeps what it cuts in FILE.cut-N.",
      .examples = {"keyferry aof check /var/lib/redis/appendonlydir",
                   "keyferry aof check appendonly.aof --fix"},
      .settings = {"yes"},
      .own_settings = {config::SwitchSetting(
          "fix", "Cut the last file back to its last whole command or transaction", fix.get())},
      .run = [fix](const Invocation& invocation) { return AofChecker(invocation, *fix).Run(); },
  };
}

Subcommand AofInfoCommand() {
  return {
      .name = "aof info",
      .operands = {"PATH"},
      .summary = "List an AOF's files with their sizes and offsets",
      .details = "PATH is an AOF file, a manifest, or a folder of a server's or of keyferry's.",
      .examples = {"keyferry aof info /var/lib/keyferry"},
      .run = Info,
  };
}

Subcommand AofFreshestCommand() {
  return {
      .name = "aof freshest",
      .operands = {"PATH..."},
      .summary = "Rank several AOFs of one source, the freshest first",
      .details =
          "The highest endoffset wins, else startoffset plus file size, else the latest change.\n"
          "A warning says where two cannot be compared.",
      .examples = {"keyferry aof freshest node-a/appendonlydir node-b/appendonlydir"},
      .run = Freshest,
  };
}

Subcommand RewriteCommand() {
  return {
      .name = "aof rewrite",
      .summary = "Have the running keyferry replace its AOF's base with a new snapshot",
      .details = "This costs the source a fork. The stream is not interrupted.",
      .examples = {"keyferry aof rewrite --dir /srv/backup"},
      .settings = {"dir", config::kReachGroup},
      .stops_on_signal = true,
      .run = Rewrite,
  };
}

}  // namespace keyferry::cli
