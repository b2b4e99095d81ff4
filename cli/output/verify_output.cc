#include "cli/output/verify_output.h"

#include <fcntl.h>
#include <sys/stat.h>

#include <cerrno>
#include <cstring>

#include "cli/control/json.h"
#include "cli/output/format.h"
#include "core/base/log.h"
#include "core/base/text.h"

namespace keyferry::cli {
namespace {

using migrate::Difference;
using migrate::Findings;
using VerifyRows = std::vector<std::vector<std::string>>;

constexpr size_t kMaxExamples = 10;
constexpr size_t kFlushBytes = size_t{64} << 10;
constexpr Millis kRedrawPeriod{100};
constexpr Millis kLogPeriod = std::chrono::seconds(10);

uint64_t CountDifferences(const Findings& findings) {
  return findings.missing + findings.extra + findings.value + findings.ttl + findings.unsettled;
}

std::string DatabaseTable(const Findings& findings) {
  VerifyRows rows = {{"DB", "SOURCE KEYS", "TARGET KEYS", ""}};
  for (const auto& [db, counts] : findings.databases) {
    rows.push_back({std::to_string(db), FormatCount(counts.source), FormatCount(counts.target),
                    counts.source == counts.target ? "" : "differ"});
  }
  return FormatTable(rows, "rrrl");
}

std::string KindTable(const Findings& findings) {
  VerifyRows rows = {{"compared", FormatCount(findings.compared)},
                     {"missing on the target", FormatCount(findings.missing)},
                     {"extra on the target", FormatCount(findings.extra)},
                     {"value differs", FormatCount(findings.value)},
                     {"ttl differs", FormatCount(findings.ttl)}};
  if (findings.unsettled > 0) rows.push_back({"unsettled", FormatCount(findings.unsettled)});
  if (findings.repaired > 0) rows.push_back({"repaired", FormatCount(findings.repaired)});
  if (findings.worst_ttl_drift) {
    rows.push_back({"worst ttl drift", FormatDuration(*findings.worst_ttl_drift)});
  }
  return FormatTable(rows, "lr");
}

std::string ExampleTable(const std::vector<Difference>& examples, uint64_t total) {
  VerifyRows rows = {{"PAIR", "DB", "KIND", "KEY", ""}};
  for (const Difference& example : examples) {
    rows.push_back({example.pair, std::to_string(example.db), std::string(KindName(example.kind)),
                    Quote(example.key), example.detail + (example.repaired ? " (repaired)" : "")});
  }
  const bool of_pairs = !examples.front().pair.empty();
  for (auto& row : rows) row.erase(row.begin(), row.begin() + (of_pairs ? 0 : 1));
  std::string table = FormatTable(rows, of_pairs ? "lrlll" : "rlll");
  if (total <= examples.size()) return table;
  return fmt::format("{}and {} more; --report FILE or --json lists them all\n", table,
                     FormatCount(total - examples.size()));
}

Status CannotWrite(const std::string& path, Code code) {
  return Error(code, "cannot write the report {}: {}", path, std::strerror(errno));
}

}  // namespace

bool Agree(const Findings& findings) {
  const uint64_t count = CountDifferences(findings);
  return count == 0 ? findings.equal : findings.repaired >= count;
}

std::string Conclusion(const Findings& findings, config::VerifyMode mode) {
  const uint64_t count = CountDifferences(findings);
  if (mode == config::VerifyMode::kCounts || (count == 0 && !findings.equal)) {
    return findings.equal ? "The key counts are equal." : "NOT EQUAL: the key counts differ.";
  }
  if (count == 0) return findings.not_compared.empty() ? "Equal." : "Equal in what was compared.";
  if (Agree(findings)) return Counted(count, "difference") + " found and repaired.";
  if (count == findings.unsettled) {
    return "NOT PROVEN: " + Counted(count, "key") +
           " kept changing. Verify through the running migration, or raise --rechecks.";
  }
  if (findings.repaired == 0) return "NOT EQUAL: " + Counted(count, "difference") + ".";
  return fmt::format("NOT EQUAL: {}, of which {} repaired.", Counted(count, "difference"),
                     FormatCount(findings.repaired));
}

std::string FindingsToText(const Findings& findings, config::VerifyMode mode,
                           const std::vector<Difference>& examples) {
  std::string text = findings.databases.empty() ? "" : DatabaseTable(findings) + "\n";
  if (mode != config::VerifyMode::kCounts) text += KindTable(findings) + "\n";
  if (!examples.empty()) text += ExampleTable(examples, CountDifferences(findings)) + "\n";
  if (!findings.not_compared.empty()) {
    text += "Not compared: " + Printable(findings.not_compared) + "\n";
  }
  for (const std::string& remark : findings.remarks) text += Printable(remark) + "\n";
  return text + Conclusion(findings, mode) + "\n";
}

Status VerifyOutput::Open() {
  const std::string& path = options_.verify.report_file;
  if (path.empty()) return {};
  const int fd = open(path.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, S_IRUSR | S_IWUSR);
  if (fd >= 0) file_.reset(fdopen(fd, "w"));
  return file_ ? Status() : CannotWrite(path, Code::kUsage);
}

void VerifyOutput::Add(const Difference& difference) {
  ++differences_;
  if (examples_.size() < kMaxExamples) examples_.push_back(difference);
  if (!file_ && !options_.json) return;
  json_ += differences_ == 1 ? "\n" : ",\n";
  json_ += DifferenceToJson(difference);
  if (json_.size() >= kFlushBytes) Flush();
}

void VerifyOutput::ShowProgress(uint64_t done, uint64_t total) {
  if (Since(drawn_at_) < kRedrawPeriod) return;
  drawn_at_ = SteadyNow();
  pace_.Note(drawn_at_, done);
  std::string line = "verify " + ProgressBar(done, total);
  if (const auto rate = pace_.per_second()) line += "  " + Counted(*rate, "key") + "/s";
  line += pace_.TimeLeft(total);
  if (differences_ > 0) line += "  " + FormatCount(differences_) + " differ";
  live_.Show(line);
  if (LiveLine::Available() || Since(logged_at_) < kLogPeriod) return;
  logged_at_ = drawn_at_;
  log::Info("{}", line);
}

Status VerifyOutput::Finish(const Result<Findings>& findings, const Provenance& provenance,
                            const PairResults& pairs) {
  live_.Show("");
  const config::VerifyMode mode = options_.verify.mode;
  json_ += (differences_ > 0 ? "\n]," : "],") + FindingsToJsonMembers(findings, mode, provenance) +
           (pairs.empty() ? "" : ",\"pairs\":" + PairResultsToJson(pairs)) + "}\n";
  Flush();
  if (options_.json) return file_status_;
  if (!pairs.empty()) Print(PairResultsToTable(pairs) + "\n");
  if (findings.ok()) Print(FindingsToText(*findings, mode, examples_));
  return file_status_;
}

void VerifyOutput::Flush() {
  if (options_.json) Print(json_);
  if (file_ && file_status_.ok()) {
    const bool written = std::fwrite(json_.data(), 1, json_.size(), file_.get()) == json_.size();
    if (!written || std::fflush(file_.get()) != 0) {
      file_status_ = CannotWrite(options_.verify.report_file, Code::kFailed);
    }
  }
  json_.clear();
}

}  // namespace keyferry::cli
