// What the commands have in common when they act on pairs.
#pragma once

#include "cli/commands/subcommand.h"
#include "cli/output/pair_results.h"
#include "cli/sidecars/muster.h"
#include "config/pair_table.h"

namespace keyferry::cli {

// The table of --pairs; kUsage if anything in it is wrong.
Result<config::PairTable> ReadPairsOf(const Invocation& invocation);

// Of every --dir and --at, with the pairs that --only chooses.
Result<Muster> MusterFor(const Invocation& invocation);
// For a command that acts on one running migration.
Result<SidecarReport> TheOneMigration(const Invocation& invocation);

using PairWork = std::function<PairResult(net::Loop&, const SidecarReport& pair)>;
PairResults ForAllPairs(net::Loop& loop, const std::vector<SidecarReport>& pairs,
                        const PairWork& work);
// One after the other, and none after the first that fails.
PairResults InAWave(net::Loop& loop, const std::vector<SidecarReport>& pairs, const PairWork& work);

// "these 3 pairs (a, b, c)", for a question.
std::string NamePairs(const std::vector<SidecarReport>& pairs);
Exit ExitOf(const PairResults& results);
Exit PrintPairResults(const config::Options& options, const PairResults& results);

}  // namespace keyferry::cli
