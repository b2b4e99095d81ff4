#include <doctest/doctest.h>

#include "cli/control/json.h"
#include "cli/output/format.h"
#include "cli/output/progress.h"
#include "cli/output/verify_output.h"
#include "cli/sidecars/merge.h"

namespace keyferry::cli {
namespace {

using namespace std::literals;
using migrate::Findings;
using migrate::Report;
using migrate::State;

bool Holds(const std::string& text, std::string_view part) { return text.find(part) != text.npos; }

TEST_CASE("an unknown figure is null, and zero is zero") {
  const std::string json = ReportToJson(
      {.state = State::kCatchingUp, .lag_bytes = 0, .shards = {{.applied_offset = Offset(42)}}});
  CHECK(json.starts_with(R"({"state":"catching-up","error":null,)"));
  CHECK(Holds(json, R"("lag_bytes":0,"lag_ms":null)"));
  CHECK(Holds(json, R"("durable_offset":null,"applied_offset":42)"));
  CHECK(Holds(FindingsToJsonMembers(Findings(), config::VerifyMode::kCounts), R"("missing":null)"));
  CHECK(Holds(FindingsToJsonMembers(Findings(), config::VerifyMode::kFull), R"("missing":0)"));
  const std::string failed =
      FindingsToJsonMembers(Error(Code::kFailed, "cut"), config::VerifyMode::kFull);
  CHECK(Holds(failed, R"("equal":null)"));
  CHECK(Holds(failed, R"("error":"cut")"));
}

TEST_CASE("a key is its own text in JSON if it is text, and exact in hex") {
  CHECK(Holds(DifferenceToJson({.key = "é\n\""}), R"("key":"\u00e9\n\"","key_hex":"c3a90a22")"));
  CHECK(Holds(DifferenceToJson({.key = "a\xff\0"s}), R"("key":"a\\xff\\x00","key_hex":"61ff00")"));
  CHECK(Holds(DifferenceToJson({}), R"("key":"","key_hex":"")"));
}

TEST_CASE("version 1 of the last report stays readable, and a newer one is refused") {
  const Result<Report> report = FromLastReportFile(
      R"({"version":1,"state":"failed","error":"no room","later":[],"shards":[{"full_syncs":2}]})");
  REQUIRE(report.ok());
  CHECK(report->state == State::kFailed);
  CHECK(report->error == "no room");
  CHECK(report->shards.at(0).full_syncs == 2);
  CHECK(FromLastReportFile(R"({"version":2})").status().Is(Code::kFailed));
  CHECK(FromLastReportFile(R"({"version":1,"sta)").status().Is(Code::kDamaged));
}

TEST_CASE("several sidecars are as far as the slowest, and unknown where one is") {
  const Report ahead{.state = State::kInSync,
                     .source = "a:1",
                     .target = "t:1",
                     .lag_bytes = 5,
                     .lag = 1ms,
                     .source_keys = 10,
                     .target_keys = 30,
                     .shards = {{}}};
  const Report behind{.state = State::kSnapshot,
                      .error = "slow",
                      .source = "a:10",
                      .target = "t:1",
                      .lag_bytes = 7,
                      .source_keys = 20,
                      .target_keys = 29,
                      .shards = {{}}};
  const Report whole = MergeReports({{{"one"}, ahead}, {{"two"}, behind}});
  CHECK(whole.state == State::kSnapshot);
  CHECK(whole.error == "two: slow");
  CHECK(whole.source == "a:1, a:10");
  CHECK(whole.target == "t:1");
  CHECK(whole.lag_bytes == 12);
  CHECK_FALSE(whole.lag.has_value());
  CHECK(whole.source_keys == 30);
  CHECK(whole.target_keys == 30);
  CHECK(whole.shards.size() == 2);
}

TEST_CASE("the sides agree only if nothing is left unmended") {
  CHECK(Agree({.equal = true}));
  CHECK(Agree({.missing = 1, .ttl = 2, .repaired = 3}));
  CHECK_FALSE(Agree({.equal = false}));
  CHECK_FALSE(Agree({.missing = 1, .ttl = 2, .repaired = 2}));
  CHECK_FALSE(Agree({.equal = true, .unsettled = 1}));
}

TEST_CASE("a snapshot shows its part, rate and time left") {
  Report report{.state = State::kSnapshot,
                .target = "t:1",
                .shards = {{.snapshot_received_bytes = 1, .snapshot_total_bytes = 40 << 20}}};
  ProgressLine line;
  const SteadyTime start;
  CHECK(line.Next(start, report) == "snapshot [--------------------]   0%  0 keys");
  report.shards[0].snapshot_loaded_bytes = 10 << 20;
  report.shards[0].snapshot_loaded_keys = 1500;
  CHECK(line.Next(start + 2s, report) ==
        "snapshot [#####---------------]  25%  1,500 keys  5.0 MiB/s  6.0 s left");
  report.shards[0].snapshot_total_bytes.reset();
  report.source_keys = 3000;
  CHECK(line.Next(start + 2s, report) ==
        "snapshot [##########----------]  50%  1,500 keys  5.0 MiB/s  2.0 s left");
}

TEST_CASE("a table's cells stay text") {
  CHECK(FormatTable({{"é", "1"}, {"\x1b[2J", "100"}}, "lr") == "é          1\n\\x1b[2J  100\n");
}

}  // namespace
}  // namespace keyferry::cli
