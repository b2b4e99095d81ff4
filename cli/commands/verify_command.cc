#include <mutex>

#include "cli/commands/pair_commands.h"
#include "cli/commands/subcommand.h"
#include "cli/control/control_client.h"
#include "cli/output/verify_output.h"
#include "cli/sidecars/merge.h"
#include "migrate/reconcile/verify.h"
#include "migrate/report/readiness.h"

namespace keyferry::cli {
namespace {

using migrate::Findings;

Result<Findings> VerifyThrough(net::Loop& loop, const control::Whereabouts& place,
                               const config::VerifyOptions& options,
                               const migrate::VerifyObserver& observer) {
  const auto on_the_way = [&observer](const control::ControlReply& reply) {
    if (reply.difference) observer.on_difference(*reply.difference);
    if (reply.progress) observer.on_progress(reply.progress->done, reply.progress->total);
  };
  KF_ASSIGN(const control::ControlReply reply,
            control::Ask(loop, place, {.command = control::Command::kVerify, .verify = options},
                         on_the_way));
  if (reply.code == Code::kStopped)
    return Error(Code::kFailed, "keyferry {} ended before the comparison did", place.where());
  KF_TRY(reply.status());
  if (!reply.findings) return Error(Code::kDamaged, "keyferry {} sent no findings", place.where());
  return *reply.findings;
}

// In turn, so that the servers bear one comparison at a time and --rate holds for the whole.
Result<Findings> VerifyShares(const Invocation& invocation,
                              const std::vector<SidecarReport>& sidecars,
                              const migrate::VerifyObserver& observer) {
  Findings whole{.equal = true, .exact = true};
  for (const SidecarReport& sidecar : sidecars) {
    KF_ASSIGN(const Findings part,
              VerifyThrough(invocation.loop, sidecar.place, invocation.options.verify, observer));
    MergeFindings(whole, part);
  }
  MergeFindings(whole, {.equal = true,
                        .exact = true,
                        .not_compared = migrate::DescribeSlotsLeftOut(MergeReports(sidecars))});
  return whole;
}

Result<Exit> VerifyPairs(const Invocation& invocation, const Muster& muster, VerifyOutput& output) {
  const config::VerifyOptions& options = invocation.options.verify;
  const std::vector<SidecarReport> pairs = SplitIntoPairs(muster.sidecars);
  std::mutex mutex;
  Findings whole{.equal = true, .exact = true};
  uint64_t keys = 0;
  uint64_t compared = 0;
  for (const SidecarReport& pair : pairs) keys += pair.report.source_keys.value_or(0);
  const PairResults results = ForAllPairs(
      invocation.loop, pairs, [&](net::Loop& loop, const SidecarReport& pair) -> PairResult {
        const migrate::Report& report = pair.report;
        if (report.state == migrate::State::kDone)
          return {.summary = "not compared, because its migration is done"};
        uint64_t own = 0;
        const auto on_difference = [&](migrate::Difference difference) {
          const std::lock_guard lock(mutex);
          difference.pair = report.name;
          output.Add(difference);
        };
        const auto on_progress = [&](uint64_t done, uint64_t) {
          const std::lock_guard lock(mutex);
          compared += done - std::exchange(own, done);
          output.ShowProgress(compared, std::max(keys, compared));
        };
        Result<Findings> findings =
            VerifyThrough(loop, pair.place, options, {on_difference, on_progress});
        const std::string json =
            "{" +
            FindingsToJsonMembers(findings, options.mode,
                                  {report.source, report.target, WallNow(), invocation.version}) +
            "}";
        if (!findings.ok())
          return {"", PairResult::Grade::kFailed, findings.status().message(), json};
        for (std::string& remark : findings->remarks) remark.insert(0, report.name + ": ");
        const std::lock_guard lock(mutex);
        MergeFindings(whole, *findings);
        return {"", Agree(*findings) ? PairResult::Grade::kFine : PairResult::Grade::kFinding,
                Conclusion(*findings, options.mode), json};
      });
  const auto unproven = std::ranges::count_if(results, [](const PairResult& each) {
    return each.grade == PairResult::Grade::kFailed || each.grade == PairResult::Grade::kNotTried;
  });
  if (const auto done =
          std::ranges::count(pairs, migrate::State::kDone,
                             [](const SidecarReport& pair) { return pair.report.state; });
      done > 0)
    MergeFindings(whole, {.equal = true,
                          .exact = true,
                          .not_compared =
                              fmt::format("the {} of {} pairs that are done", done, pairs.size())});
  const Status all = unproven > 0 ? Error(Code::kFailed, "{} of {} pairs could not be compared",
                                          unproven, pairs.size())
                                  : Status();
  KF_TRY(output.Finish(all.ok() ? Result(whole) : all,
                       {.finished = WallNow(), .version = invocation.version}, results));
  KF_TRY(all);
  return ExitOf(results);
}

// A running migration compares what it carries, so a flag that says otherwise would be ignored.
Status RefuseAddressFlags(const Invocation& invocation) {
  for (const config::Setting& setting : config::Settings()) {
    const bool for_addresses = setting.group == config::kSelectionGroup ||
                               setting.group == config::kSourceGroup ||
                               setting.group == config::kTargetGroup;
    if (for_addresses && invocation.given.contains(setting.name)) {
      return Error(Code::kUsage, "--{} needs SOURCE and TARGET; a running migration has its own",
                   setting.name);
    }
  }
  return {};
}

// Nothing if the two addresses are to be used. Those in a config file are the migration's, which is
// asked instead while it runs.
Result<std::optional<Muster>> MigrationsToAsk(const Invocation& invocation) {
  const config::Options& options = invocation.options;
  const bool both = options.source && options.target;
  if (!invocation.operands.empty() && !both)
    return Error(Code::kUsage, "verify takes both SOURCE and TARGET, or neither");
  const Status flags = RefuseAddressFlags(invocation);
  if (!both) KF_TRY(flags);
  if (!invocation.operands.empty() || !flags.ok()) return std::optional<Muster>();
  KF_ASSIGN(Muster muster, MusterFor(invocation));
  const Status running =
      muster.of_pairs() && muster.sidecars.size() > 1 ? Status() : muster.AllRunning();
  if (running.Is(Code::kGone) && both && muster.sidecars.size() == 1 && options.control.at.empty())
    return std::optional<Muster>();
  if (running.Is(Code::kGone))
    return Error(Code::kGone, "{}; `keyferry verify SOURCE TARGET` needs none", running.message());
  KF_TRY(running);
  return std::optional(std::move(muster));
}

Result<Exit> Verify(const Invocation& invocation) {
  const config::Options& options = invocation.options;
  KF_ASSIGN(const std::optional<Muster> muster, MigrationsToAsk(invocation));
  if (!muster && options.source && options.source->kind == config::Address::Kind::kFile) {
    return Error(Code::kUsage, "verify compares two servers; load the file into one first");
  }
  VerifyOutput output(options);
  KF_TRY(output.Open());
  if (muster && muster->of_pairs()) return VerifyPairs(invocation, *muster, output);
  const migrate::VerifyObserver observer{std::bind_front(&VerifyOutput::Add, &output),
                                         std::bind_front(&VerifyOutput::ShowProgress, &output)};
  Result<Findings> findings = muster ? VerifyShares(invocation, muster->sidecars, observer)
                                     : migrate::VerifyAddresses(invocation.loop, options, observer);
  if (findings.status().Is(Code::kStopped)) findings = Error(Code::kStopped, "interrupted");
  const migrate::Report sides =
      muster ? MergeReports(muster->sidecars)
             : migrate::Report{.source = options.source.value_or(config::Address()).ToString(),
                               .target = options.target.value_or(config::Address()).ToString()};
  const Status written =
      output.Finish(findings, {sides.source, sides.target, WallNow(), invocation.version}, {});
  KF_TRY(findings);
  KF_TRY(written);
  return Agree(*findings) ? Exit::kFine : Exit::kFinding;
}

}  // namespace

Subcommand VerifyCommand() {
  return {
      .name = "verify",
      .operands = {"[SOURCE]", "[TARGET]"},
      .summary = "Compare every key's value and deadline on both sides",
      .details =
          R"(Without addresses it goes through the running migration, and is exact under writes. With two it
checks anyone's copy. Exit status 1 means a difference, unless --repair mended every one.)",
      .examples = {"keyferry verify", "keyferry verify --repair --report differences.json",
                   "keyferry verify old:6379 new:6379 --sample 10000 --ttl-tolerance 1000"},
      .settings = {"dir", config::kVerifyGroup, config::kReachGroup, config::kSelectionGroup,
                   config::kSourceGroup, config::kTargetGroup},
      .several_dirs = true,
      .stops_on_signal = true,
      .run = Verify,
  };
}

}  // namespace keyferry::cli
