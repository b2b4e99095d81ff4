// A verification's result, for people and as JSON. Memory does not grow with the differences.
#pragma once

#include <cstdio>
#include <memory>
#include <string>
#include <vector>

#include "cli/control/json.h"
#include "cli/output/console.h"
#include "cli/output/pair_results.h"
#include "cli/output/progress.h"
#include "config/options.h"
#include "migrate/report/verify_findings.h"

namespace keyferry::cli {

// Whether the two sides agree now: they were equal, or every difference has been mended.
bool Agree(const migrate::Findings& findings);

// One sentence.
std::string Conclusion(const migrate::Findings& findings, config::VerifyMode mode);
std::string FindingsToText(const migrate::Findings& findings, config::VerifyMode mode,
                           const std::vector<migrate::Difference>& examples);

class VerifyOutput {
 public:
  explicit VerifyOutput(const config::Options& options) : options_(options) {}

  // Opens the report file, so that a wrong path shows before the work is done.
  Status Open();
  void Add(const migrate::Difference& difference);
  void ShowProgress(uint64_t done, uint64_t total);
  // The JSON is whole even after an error, which it then holds.
  Status Finish(const Result<migrate::Findings>& findings, const Provenance& provenance,
                const PairResults& pairs);

 private:
  struct Closer {
    void operator()(std::FILE* file) const { std::fclose(file); }
  };

  void Flush();

  const config::Options& options_;
  std::unique_ptr<std::FILE, Closer> file_;
  Status file_status_;
  std::string json_ = "{\"differences\":[";  // Not yet written.
  uint64_t differences_ = 0;
  std::vector<migrate::Difference> examples_;
  LiveLine live_;
  Pace pace_;
  SteadyTime drawn_at_;
  SteadyTime logged_at_ = SteadyNow();
};

}  // namespace keyferry::cli
