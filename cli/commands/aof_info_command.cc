#include "cli/commands/subcommand.h"
#include "cli/output/aof_json.h"
#include "cli/output/console.h"
#include "cli/output/format.h"
#include "core/base/text.h"

namespace keyferry::cli {
namespace {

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

}  // namespace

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

}  // namespace keyferry::cli
