#include "cli/commands/subcommand.h"
#include "cli/control/control_client.h"
#include "cli/output/verify_output.h"
#include "cli/sidecars/merge.h"
#include "migrate/reconcile/verify.h"
#include "migrate/report/readiness.h"

namespace keyferry::cli {
namespace {

using migrate::Findings;

Result<Findings> VerifyInFolder(const Invocation& invocation, const std::string& dir,
                                const migrate::VerifyObserver& observer) {
  const auto on_the_way = [&observer](const control::ControlReply& reply) {
    if (reply.difference) observer.on_difference(*reply.difference);
    if (reply.progress) observer.on_progress(reply.progress->done, reply.progress->total);
  };
  const control::Request request{.command = control::Command::kVerify,
                                 .verify = invocation.options.verify};
  KF_ASSIGN(const control::ControlReply reply,
            control::Ask(invocation.loop, dir, request, on_the_way));
  if (reply.code == Code::kStopped) {
    return Error(Code::kFailed, "keyferry in {} ended before the comparison did", dir);
  }
  KF_TRY(reply.status());
  if (!reply.findings) return Error(Code::kDamaged, "keyferry in {} sent no findings", dir);
  return *reply.findings;
}

// In turn, so that the servers bear one comparison at a time and --rate holds for the whole.
Result<Findings> VerifyInFolders(const Invocation& invocation,
                                 const migrate::VerifyObserver& observer) {
  Findings whole{.equal = true, .exact = true};
  std::vector<FolderReport> sidecars;
  for (const std::string& dir : invocation.dirs()) {
    KF_ASSIGN(migrate::Report report, control::AskForReport(invocation.loop, dir));
    sidecars.push_back({dir, std::move(report)});
    KF_ASSIGN(const Findings part, VerifyInFolder(invocation, dir, observer));
    MergeFindings(whole, part);
  }
  MergeFindings(whole, {.equal = true,
                        .exact = true,
                        .not_compared = migrate::DescribeSlotsLeftOut(MergeReports(sidecars))});
  return whole;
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

// Addresses in a config file are those of the migration, which is asked instead while it runs.
Result<bool> UsesAddresses(const Invocation& invocation) {
  const config::Options& options = invocation.options;
  const bool both = options.source && options.target;
  if (!invocation.operands.empty()) {
    if (!both) return Error(Code::kUsage, "verify takes both SOURCE and TARGET, or neither");
    return true;
  }
  const Status flags = RefuseAddressFlags(invocation);
  if (!both) KF_TRY(flags);
  if (!flags.ok()) return true;
  for (const std::string& dir : invocation.dirs()) {
    const Status running = control::AskForReport(invocation.loop, dir).status();
    if (running.Is(Code::kGone) && both && options.more_dirs.empty()) return true;
    if (running.Is(Code::kGone)) {
      return Error(Code::kGone, "{}; `keyferry verify SOURCE TARGET` needs none",
                   running.message());
    }
    KF_TRY(running);
  }
  return false;
}

Result<Exit> Verify(const Invocation& invocation) {
  const config::Options& options = invocation.options;
  KF_ASSIGN(const bool direct, UsesAddresses(invocation));
  if (direct && options.source && options.source->kind == config::Address::Kind::kFile) {
    return Error(Code::kUsage, "verify compares two servers; load the file into one first");
  }
  VerifyOutput output(options);
  KF_TRY(output.Open());
  const migrate::VerifyObserver observer{std::bind_front(&VerifyOutput::Add, &output),
                                         std::bind_front(&VerifyOutput::ShowProgress, &output)};
  Result<Findings> findings = direct ? migrate::VerifyAddresses(invocation.loop, options, observer)
                                     : VerifyInFolders(invocation, observer);
  if (findings.status().Is(Code::kStopped)) findings = Error(Code::kStopped, "interrupted");
  const Status written = output.Finish(findings);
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
      .settings = {"dir", config::kVerifyGroup, config::kSelectionGroup, config::kSourceGroup,
                   config::kTargetGroup},
      .several_dirs = true,
      .stops_on_signal = true,
      .run = Verify,
  };
}

}  // namespace keyferry::cli
