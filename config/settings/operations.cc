// What every command takes, and the settings of status, verify and cutover.
#include "config/settings/rows.h"

namespace keyferry::config::rows {
namespace {

constexpr uint64_t kMaxRounds = 1000;

Problem SetVerifyMode(Draft& draft, VerifyMode mode) {
  if (draft.verify_mode_layer == draft.layer) return {"give counts-only or sample, not both"};
  draft.verify_mode_layer = draft.layer;
  draft.options.verify.mode = mode;
  return {};
}

}  // namespace

Rows GeneralRows() {
  return {
      {"dir", kList, "DIR", "The data folder (keyferry-data)",
       [](Draft& d, Text t) { return ParsePath(t).Into(d.dirs.emplace_back()); }},
      {"json", kSwitch, "", "Print the result as JSON",
       [](Draft& d, Text t) { return ParseBool(t).Into(d.options.json); }},
      {"yes", kSwitch, "", "Do not ask for confirmation",
       [](Draft& d, Text t) { return ParseBool(t).Into(d.options.yes); }},
      {"force", kSwitch, "", "Go on past a refusal that has been named",
       [](Draft& d, Text t) { return ParseBool(t).Into(d.options.force); }},
      ChoiceRow<LogLevel>("log-level", "LEVEL", "debug, info, warn or error (info)",
                          {{"debug", LogLevel::kDebug},
                           {"info", LogLevel::kInfo},
                           {"warn", LogLevel::kWarn},
                           {"error", LogLevel::kError}},
                          [](Options& o) { return &o.log_level; }),
  };
}

Rows WaitRows() {
  return {
      ChoiceRow<bool>("wait", "in-sync",
                      "Wait until all that the source has written is on the target",
                      {{"in-sync", true}}, [](Options& o) { return &o.wait.in_sync; }),
      {"timeout", kValue, "SECONDS", "Give up waiting, with exit status 1 (never)",
       [](Draft& d, Text t) { return ParseDuration(t).Into(d.options.wait.timeout); }},
  };
}

Rows VerifyRows() {
  return {
      {"repair", kSwitch, "", "Mend each difference on the target",
       [](Draft& d, Text t) { return ParseBool(t).Into(d.options.verify.repair); }},
      {"counts-only", kSwitch, "", "Compare only the number of keys",
       [](Draft& d, Text t) {
         const Parsed<bool> wanted = ParseBool(t);
         if (*wanted) return SetVerifyMode(d, VerifyMode::kCounts);
         return wanted.problem();
       }},
      {"sample", kValue, "N", "Compare only N keys, chosen at random",
       [](Draft& d, Text t) {
         const Problem problem = ParseNumber(t, 1, kMaxCount).Into(d.options.verify.sample_keys);
         return problem ? problem : SetVerifyMode(d, VerifyMode::kSample);
       }},
      {"ttl-tolerance", kValue, "MS", "Deadlines this close count as equal (0)",
       [](Draft& d, Text t) {
         return ParseDuration(t, std::chrono::milliseconds(1)).Into(d.options.verify.ttl_tolerance);
       }},
      {"rechecks", kValue, "N", "Further looks at a key that differs, with two addresses (5)",
       [](Draft& d, Text t) {
         return ParseNumber(t, 0, kMaxRounds).Into(d.options.verify.rechecks);
       }},
      {"rate", kValue, "N", "The most keys to compare in a second (no limit)",
       [](Draft& d, Text t) {
         return ParseNumber(t, 1, kMaxCount).Into(d.options.verify.keys_per_second);
       }},
      {"report", kValue, "FILE", "Write the result, with every difference, as JSON",
       [](Draft& d, Text t) { return ParsePath(t).Into(d.options.verify.report_file); }},
  };
}

Rows CutoverRows() {
  return {
      {"timeout", kValue, "SECONDS", "Give up and lift the pause after this long (10)",
       [](Draft& d, Text t) { return ParseTimeSpan(t).Into(d.options.cutover.timeout); }},
      {"pause", kValue, "SECONDS", "Keep the source paused afterwards, to move the clients (60)",
       [](Draft& d, Text t) { return ParseDuration(t).Into(d.options.cutover.pause); }},
      {"hook", kValue, "COMMAND", "A shell command that moves the clients",
       [](Draft& d, Text t) { return SetText(d.options.cutover.hook, t); }},
  };
}

}  // namespace keyferry::config::rows
