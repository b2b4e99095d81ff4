#include <algorithm>

#include "cli/commands/pair_commands.h"
#include "cli/control/control_client.h"
#include "cli/control/json.h"
#include "cli/output/console.h"
#include "cli/record/record_file.h"
#include "cli/record/record_markdown.h"
#include "core/base/text.h"
#include "core/io/file_system.h"

namespace keyferry::cli {
namespace {

struct NamedRecord {
  std::string name;
  MigrationRecord record;
  bool of_pair = false;
};

using Records = std::vector<NamedRecord>;

Status AddFolder(const std::string& dir, Records& records) {
  const auto pairs = io::RealFileSystem().List(config::PairsDir(dir));
  if (!pairs.ok()) {
    Result<MigrationRecord> record = ReadRecord(dir);
    if (record.status().Is(Code::kGone))
      return Error(Code::kGone, "{} holds no record of a migration", dir);
    KF_TRY(record);
    records.push_back({dir, std::move(*record)});
    return {};
  }
  for (const io::DirEntry& entry : *pairs) {
    Result<MigrationRecord> record = ReadRecord(config::PairsDir(dir) + "/" + entry.name);
    if (record.status().Is(Code::kGone)) continue;
    KF_TRY(record);
    const auto start =
        std::ranges::find(record->events, RecordEvent::Kind::kStart, &RecordEvent::kind);
    const std::string name =
        start != record->events.end() && !start->pair.empty() ? start->pair : entry.name;
    records.push_back({name, std::move(*record), true});
  }
  return {};
}

Status AddRemote(const Invocation& invocation, const control::Whereabouts& place,
                 Records& records) {
  KF_ASSIGN(const migrate::Report report,
            control::AskForReport(invocation.loop, place, invocation.options.only));
  for (const SidecarReport& each : SplitIntoPairs({{place, report}})) {
    KF_ASSIGN(const control::ControlReply reply,
              control::Ask(invocation.loop, each.place, {.command = control::Command::kRecord}));
    if (reply.code == Code::kGone && report.of_pairs) continue;
    KF_TRY(reply.status().In(each.report.name));
    records.push_back(
        {each.report.name, reply.record.value_or(MigrationRecord()), report.of_pairs});
  }
  return {};
}

Result<Exit> ShowRecord(const Invocation& invocation) {
  const config::Options& options = invocation.options;
  Records records;
  for (const control::Whereabouts& place : invocation.places())
    KF_TRY(place.at ? AddRemote(invocation, place, records) : AddFolder(place.dir, records));
  std::erase_if(records,
                [&](const NamedRecord& each) { return !IsChosen(options.only, each.name); });
  for (const std::string& glob : options.only) {
    if (std::ranges::none_of(records, [&](const NamedRecord& each) {
          return each.of_pair && IsChosen({glob}, each.name);
        }))
      return Error(Code::kUsage, "--only {} matches the name of no pair", Quote(glob));
  }
  std::string text;
  for (const NamedRecord& each : records) {
    if (!text.empty()) text += options.json ? "," : "\n";
    text += options.json ? fmt::format(R"({{"name":{},{})", TextToJson(each.name),
                                       RecordToJson(each.record).substr(1))
                         : RecordToMarkdown(each.name, each.record);
  }
  Print(options.json ? fmt::format("{{\"migrations\":[{}]}}\n", text) : text);
  const bool whole = std::ranges::all_of(
      records, [](const NamedRecord& each) { return each.record.damaged_lines == 0; });
  return whole ? Exit::kFine : Exit::kFinding;
}

}  // namespace

Subcommand ReportCommand() {
  return {
      .name = "report",
      .summary = "Print the record of a migration for a change review, as Markdown",
      .details =
          R"(It has both sides, the settings without secrets, each verify, each switch, all that was skipped or
forced, and a timeline. With --dir it also works after the process has ended.)",
      .examples = {"keyferry report > change.md", "keyferry report --only 'eu-*' --json"},
      .settings = {"dir", config::kReachGroup},
      .several_dirs = true,
      .stops_on_signal = true,
      .run = ShowRecord,
  };
}

}  // namespace keyferry::cli
