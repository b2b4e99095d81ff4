#include "cli/record/record_markdown.h"

#include <fmt/chrono.h>
#include <fmt/format.h>

#include <algorithm>

#include "cli/output/format.h"
#include "core/base/text.h"

namespace keyferry::cli {
namespace {

using EventKind = RecordEvent::Kind;
using Cells = std::vector<std::string>;

// A key's name must not become markup.
std::string AsText(std::string_view bytes) {
  std::string text;
  for (const char c : Printable(bytes)) {
    if (std::string_view("\\`*_[]<>|&~#").find(c) != std::string_view::npos) text += '\\';
    text += c;
  }
  return text;
}

std::string Moment(WallTime time) {
  return fmt::format("{:%Y-%m-%d %H:%M:%S}", fmt::gmtime(ToUnixMs(time) / 1000));
}

std::string Section(std::string_view heading, const Cells& titles, std::vector<Cells> rows,
                    std::string_view if_none) {
  if (rows.empty()) return fmt::format("\n## {}\n\n{}\n", heading, if_none);
  std::string text = fmt::format("\n## {}\n\n| {} |\n|{}|\n", heading, fmt::join(titles, " | "),
                                 fmt::join(Cells(titles.size(), "---"), "|"));
  for (Cells& row : rows) {
    std::ranges::transform(row, row.begin(), AsText);
    text += fmt::format("| {} |\n", fmt::join(row, " | "));
  }
  return text;
}

std::vector<Cells> SideRows(const std::vector<RecordEvent>& events) {
  std::vector<Cells> rows;
  const auto add = [&](const char* role, const std::string& address, const std::string& server) {
    auto row = std::ranges::find(rows, address, [](const Cells& cells) { return cells[1]; });
    if (row == rows.end() && !address.empty()) row = rows.insert(row, {role, address, ""});
    if (row != rows.end() && !server.empty() && !row->back().ends_with(server))
      row->back() += (row->back().empty() ? "" : ", then ") + server;
  };
  for (const RecordEvent& event : events) {
    const bool tells = event.kind == EventKind::kServers && event.details.size() == 2;
    add("source", event.source, tells ? event.details[0] : "");
    add("target", event.target, tells ? event.details[1] : "");
  }
  return rows;
}

std::vector<Cells> SettingRows(const std::vector<RecordEvent>& events) {
  std::vector<Cells> rows;
  const Cells* last = nullptr;
  for (const RecordEvent& event : events) {
    if (event.kind != EventKind::kStart || (last != nullptr && *last == event.details)) continue;
    last = &event.details;
    rows.push_back({Moment(event.time),
                    last->empty() ? "the defaults" : fmt::format("{}", fmt::join(*last, "; "))});
  }
  return rows;
}

Cells VerifyRow(const RecordEvent& event) {
  if (!event.findings) return {Moment(event.time), event.text, "", "", ""};
  const migrate::Findings& findings = *event.findings;
  Cells counts;
  for (const auto& [db, each] : findings.databases)
    counts.push_back(
        fmt::format("db {}: {} and {}", db, FormatCount(each.source), FormatCount(each.target)));
  return {Moment(event.time), event.text, FormatCount(findings.compared),
          fmt::format("{}", fmt::join(counts, "; ")),
          findings.not_compared.empty() ? "nothing" : findings.not_compared};
}

Cells HandoverRow(const RecordEvent& event) {
  if (!event.outcome) return {Moment(event.time), event.text, event.target, "", "", ""};
  const migrate::CutoverOutcome& outcome = *event.outcome;
  Cells offsets;
  for (const migrate::FinalOffset& each : outcome.offsets)
    offsets.push_back(fmt::format("{} at {}", each.source, each.offset.value()));
  const std::string pause =
      !outcome.paused
          ? "none"
          : FormatDuration(outcome.took) +
                (outcome.pause_left > Millis(0)
                     ? ", and " + FormatDuration(outcome.pause_left) + " for the clients"
                     : "");
  return {Moment(event.time),
          event.text,
          event.target,
          pause,
          FormatCount(outcome.keys),
          fmt::format("{}", fmt::join(offsets, "; "))};
}

void AddExceptions(const RecordEvent& event, std::vector<Cells>& rows) {
  const auto add = [&](const std::string& what) { rows.push_back({Moment(event.time), what}); };
  if (event.forced || event.kind == EventKind::kSkipped) add(event.text);
  if (event.kind == EventKind::kSkipped)
    std::ranges::for_each(event.details, [&](const std::string& what) { add("skipped: " + what); });
  if (!event.outcome) return;
  for (const std::string& warning : event.outcome->warnings) add("warning: " + warning);
  for (const migrate::check::Finding& finding : event.outcome->findings) {
    if (finding.severity != migrate::check::Severity::kNote)
      add((finding.severity == migrate::check::Severity::kProblem ? "forced, although "
                                                                  : "warning: ") +
          finding.message);
  }
}

}  // namespace

std::string RecordToMarkdown(const std::string& title, const MigrationRecord& record) {
  std::vector<RecordEvent> events = record.events;
  std::ranges::stable_sort(events, {}, &RecordEvent::time);
  std::vector<Cells> timeline;
  std::vector<Cells> verifies;
  std::vector<Cells> handovers;
  std::vector<Cells> exceptions;
  for (const RecordEvent& event : events) {
    timeline.push_back({Moment(event.time), event.text});
    if (event.kind == EventKind::kVerify) verifies.push_back(VerifyRow(event));
    if (event.kind == EventKind::kSwitch || event.kind == EventKind::kCutover)
      handovers.push_back(HandoverRow(event));
    AddExceptions(event, exceptions);
  }
  return fmt::format("# Migration {}\n\nTimes are in UTC. The SHA-256 of the record is `{}`.\n",
                     AsText(title), AsText(record.sha256)) +
         (record.damaged_lines > 0
              ? fmt::format("\n**The record is not whole: {} could not be read.**\n",
                            Counted(record.damaged_lines, "line"))
              : "") +
         Section("Sides", {"Side", "Address", "Server"}, SideRows(events), "None is recorded.") +
         Section("Settings", {"From", "Settings that were given"}, SettingRows(events),
                 "None is recorded.") +
         Section("Verifies",
                 {"Time", "Result", "Keys compared", "Keys on the two sides", "Not compared"},
                 verifies, "No verify has been run.") +
         Section("Switches and cutovers",
                 {"Time", "Command", "Now serving", "Pause", "Keys", "Last offsets"}, handovers,
                 "There has been none.") +
         Section("Skipped, forced and warned of", {"Time", "What"}, exceptions, "Nothing was.") +
         Section("Timeline", {"Time", "Event"}, timeline, "Nothing is recorded.");
}

}  // namespace keyferry::cli
