#include "cli/commands/pair_commands.h"

#include <fmt/format.h>

#include "cli/output/console.h"
#include "cli/output/format.h"
#include "core/base/log.h"
#include "core/base/text.h"

namespace keyferry::cli {
namespace {

constexpr size_t kPairsNamed = 5;

PairResult WorkOn(net::Loop& loop, const SidecarReport& pair, const PairWork& work) {
  if (!pair.silence.ok()) return PairResult::Failure(pair.report.name, pair.silence);
  if (loop.stopping()) return {pair.report.name, PairResult::Grade::kNotTried, "interrupted"};
  log::SetSubject(pair.report.name);
  PairResult result = work(loop, pair);
  log::SetSubject({});
  result.name = pair.report.name;
  return result;
}

}  // namespace

Result<config::PairTable> ReadPairsOf(const Invocation& invocation) {
  const config::Options& options = invocation.options;
  if (options.source || options.target)
    return Error(Code::kUsage,
                 "--pairs stands in place of SOURCE and TARGET; give one or the other");
  const config::Parsed<config::PairTable> table =
      config::ReadPairs(options.pairs_file, invocation.settings);
  if (!table.ok()) return Status(Code::kUsage, table.problem().text);
  if (!table->ignored_titles.empty())
    log::Info("{}: these columns are not settings, and are passed over: {}", options.pairs_file,
              fmt::join(table->ignored_titles, ", "));
  return *table;
}

Result<Muster> MusterFor(const Invocation& invocation) {
  return CallMuster(invocation.loop, invocation.places(), invocation.options.only);
}

Result<SidecarReport> TheOneMigration(const Invocation& invocation) {
  KF_ASSIGN(const Muster muster, MusterFor(invocation));
  KF_TRY(muster.AllRunning());
  const std::vector<SidecarReport> all =
      muster.of_pairs() ? SplitIntoPairs(muster.sidecars) : muster.sidecars;
  if (all.size() == 1) return all.front();
  return Error(Code::kUsage,
               "this is for one migration, and {} are chosen; name a pair with --only", all.size());
}

PairResults ForAllPairs(net::Loop& loop, const std::vector<SidecarReport>& pairs,
                        const PairWork& work) {
  PairResults results(pairs.size());
  InParallel(loop, pairs.size(),
             [&](net::Loop& lane, size_t i) { results[i] = WorkOn(lane, pairs[i], work); });
  return results;
}

PairResults InAWave(net::Loop& loop, const std::vector<SidecarReport>& pairs,
                    const PairWork& work) {
  PairResults results;
  bool stopped = false;
  for (const SidecarReport& pair : pairs) {
    results.push_back(stopped ? PairResult{pair.report.name, PairResult::Grade::kNotTried,
                                           "the wave stopped before it"}
                              : WorkOn(loop, pair, work));
    stopped |= results.back().grade != PairResult::Grade::kFine;
  }
  return results;
}

std::string NamePairs(const std::vector<SidecarReport>& pairs) {
  std::vector<std::string> names;
  for (size_t i = 0; i < std::min(pairs.size(), kPairsNamed); ++i)
    names.push_back(Printable(pairs[i].report.name));
  return fmt::format("{} ({}{})", Counted(pairs.size(), "pair"), fmt::join(names, ", "),
                     pairs.size() > kPairsNamed ? ", ..." : "");
}

Exit ExitOf(const PairResults& results) {
  const PairResult::Grade worst = WorstOf(results);
  return worst == PairResult::Grade::kFine      ? Exit::kFine
         : worst == PairResult::Grade::kFinding ? Exit::kFinding
                                                : Exit::kFailed;
}

Exit PrintPairResults(const config::Options& options, const PairResults& results) {
  Print(options.json ? fmt::format("{{\"pairs\":{}}}\n", PairResultsToJson(results))
                     : PairResultsToTable(results));
  return ExitOf(results);
}

}  // namespace keyferry::cli
