// Everything that we write as JSON, and read back. An unknown figure and an absent text are null.
// The output is ASCII whatever the input's bytes, and has no line break unless its name says so.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "cli/control/messages.h"

namespace keyferry::cli {

// What a result is about, and when and by what it was found.
struct Provenance {
  std::string source;
  std::string target;
  WallTime finished;
  std::string_view version;
};

std::string TextToJson(const std::string& text);
std::string ReportToJson(const migrate::Report& report);
std::string DifferenceToJson(const migrate::Difference& difference);
// The members of verify's result other than "differences", without braces. With an error, the
// findings are unknown.
std::string FindingsToJsonMembers(const Result<migrate::Findings>& findings,
                                  config::VerifyMode mode, const Provenance& provenance = {});
std::string ReleaseToJson(const migrate::ReleaseCounts& counts);
std::string CutoverToJson(const migrate::CutoverOutcome& outcome, std::optional<int> hook_status,
                          const Provenance& provenance);
std::string RecordToJson(const MigrationRecord& record);

std::string_view KindName(migrate::Difference::Kind kind);

// The control socket's lines, which carry its version. The reader of another version is kFailed,
// and that of anything else that is wrong kDamaged.
std::string ToLine(const control::Request& request);
std::string ToLine(const control::ControlReply& reply);
Result<control::Request> RequestFromLine(std::string_view line);
Result<control::ControlReply> ReplyFromLine(std::string_view line);

// The same over plain HTTP. A body that people write has no version, and no unknown field.
Result<control::Request> RequestFromBody(std::string_view command, std::string_view body);
std::string ReplyToBody(const control::ControlReply& reply);

// A line of the record.
std::string ToLine(const RecordEvent& event);
Result<RecordEvent> EventFromLine(std::string_view line);

// The file that keeps a report after the process has gone. Errors are as above.
std::string ToLastReportFile(const migrate::Report& report);
Result<migrate::Report> FromLastReportFile(std::string_view text);

}  // namespace keyferry::cli
