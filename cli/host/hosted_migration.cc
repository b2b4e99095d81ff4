#include "cli/host/hosted_migration.h"

#include "cli/control/folder_lock.h"
#include "cli/record/record_file.h"
#include "core/base/log.h"

namespace keyferry::cli {
namespace {

using control::Command;
using control::ControlReply;
using migrate::Report;
using migrate::State;

// The client gives up first, so that its go never reaches one sidecar in time and another too late.
constexpr Millis kGoAllowance = std::chrono::seconds(2);

template <typename T>
ControlReply ReplyWith(std::optional<T> ControlReply::*field, const Result<T>& result) {
  ControlReply reply = ControlReply::From(result.status());
  if (result.ok()) reply.*field = *result;
  return reply;
}

Status AwaitOthers(const control::Request& request, const control::Channel& client) {
  return client.await_go(request.cutover.timeout + kGoAllowance).In("waiting for the others");
}

}  // namespace

std::optional<Report> ReportOfDone(const config::Options& options) {
  const Result<Report> last = ReadLastReport(options.dir);
  const bool from_server = options.source && options.source->kind != config::Address::Kind::kFile;
  const bool cut_over =
      last.ok() && last->state == State::kDone && from_server &&
      (last->idle_side || (!last->shards.empty() && !last->shards.front().protocol.empty()));
  return cut_over ? std::optional(*last) : std::nullopt;
}

bool HasSameServers(const Report& report, const config::Options& options) {
  if (!options.source || !options.target) return false;
  std::string sources = options.source->ToString();
  for (const config::Address& more : options.more_sources) sources += ", " + more.ToString();
  const std::string target = options.target->ToString();
  return (report.source == sources && report.target == target) ||
         (report.idle_side && report.source == target && report.target == sources);
}

ControlReply AnswerFor(const Report& last, const std::string& dir,
                       const control::Request& request) {
  if (request.command == Command::kRecord) return ReplyWith(&ControlReply::record, ReadRecord(dir));
  if (request.command == Command::kGateway)
    return ReplyWith(&ControlReply::order, migrate::LastOrderIn(io::RealFileSystem(), dir));
  const bool done = last.state == State::kDone;
  if (request.command == Command::kStatus ||
      (done && (request.command == Command::kWait || request.command == Command::kSettle)))
    return {.report = last};
  return {.code = Code::kFailed,
          .error = done                           ? "the migration is done"
                   : last.state == State::kFailed ? "the migration has failed: " + last.error
                                                  : "the migration has not started yet",
          .report = last};
}

Result<std::unique_ptr<HostedMigration>> HostedMigration::Open(const config::Options& options,
                                                               migrate::SnapshotTurns& turns,
                                                               std::string_view version,
                                                               const std::string& pair) {
  const bool was_done = ReportOfDone(options).has_value();
  if (!was_done) KF_TRY(RemoveLastReport(options.dir));
  KF_ASSIGN(auto migration, migrate::Migration::Open(io::RealFileSystem(), options, turns));
  return std::unique_ptr<HostedMigration>(
      new HostedMigration(std::move(migration), options, version, pair, was_done));
}

HostedMigration::HostedMigration(std::unique_ptr<migrate::Migration> migration,
                                 const config::Options& options, std::string_view version,
                                 const std::string& pair, bool was_done)
    : migration_(std::move(migration)),
      dir_(options.dir),
      pair_(pair),
      was_done_(was_done),
      recorder_(options, version, pair, migration_->report()) {}

Status HostedMigration::Run(net::Loop& loop, const migrate::Migration::OnLeg& on_leg) {
  const Status ending = migration_->Run(loop, on_leg);
  return ending.Is(Code::kStopped) ? Status() : ending;
}

Report HostedMigration::Conclude(const Status& ending) {
  Report last = Observe();
  if (!ending.ok()) {
    last.state = State::kFailed;
    last.error = ending.message();
    last.lag.reset();
    last.lag_bytes.reset();
  }
  recorder_.NoteEnd(last);
  if (last.state == State::kDone || (last.state == State::kFailed && !was_done_)) {
    if (const Status written = WriteLastReport(dir_, last); !written.ok())
      log::Warn("`status` will not know how this run ended: {}", written.message());
  }
  return last;
}

Report HostedMigration::report() const {
  Report report = migration_->report();
  report.name = pair_;
  return report;
}

Report HostedMigration::Observe() {
  Report now = report();
  recorder_.Observe(now);
  return now;
}

ControlReply HostedMigration::Answer(net::Loop& loop, const control::Request& request,
                                     const control::Channel& client) {
  if (request.command == Command::kStatus) return WithReport({});
  if (request.command == Command::kGateway && request.gateway)
    return ReplyWith(&ControlReply::order, migration_->AnswerGateway(loop, *request.gateway));
  const Report before = Observe();
  ControlReply reply = Dispatch(loop, request, client);
  recorder_.NoteAnswer(request, reply, before);
  return reply;
}

ControlReply HostedMigration::Dispatch(net::Loop& loop, const control::Request& request,
                                       const control::Channel& client) {
  switch (request.command) {
    case Command::kWait:
      return WithReport(migration_->WaitInSync(loop, request.timeout));
    case Command::kVerify: {
      const migrate::VerifyObserver observer{[&](migrate::Difference difference) {
                                               difference.pair = pair_;
                                               client.emit({.difference = std::move(difference)});
                                             },
                                             [&](uint64_t done, uint64_t total) {
                                               client.emit({.progress = {{done, total}}});
                                             }};
      return ReplyWith(&ControlReply::findings, migration_->Verify(loop, request.verify, observer));
    }
    case Command::kCutover:
    case Command::kJointCutover:
      return CutOver(loop, request, client);
    case Command::kSettle:
      return WithReport(migration_->Settle(loop, request.joint, request.timeout));
    case Command::kSwitch:
      return SwitchSides(loop, request, client);
    case Command::kFinish:
      return WithReport(migration_->Finish(loop));
    case Command::kLimit:
      return WithReport(migration_->leg()->Limit(request.rate));
    case Command::kResync:
      return WithReport(migration_->leg()->AcceptReset());
    case Command::kRewrite:
      return WithReport(migration_->leg()->Rewrite(loop));
    case Command::kGateway:
    case Command::kRecord:
    case Command::kStatus:
      break;
  }
  return AnswerFor(report(), dir_, request);
}

ControlReply HostedMigration::CutOver(net::Loop& loop, const control::Request& request,
                                      const control::Channel& client) {
  const auto on_step = [&](const std::string& step) { client.emit({.step = step}); };
  const auto await_others = [&] {
    return request.command == Command::kJointCutover ? AwaitOthers(request, client) : Status();
  };
  // The command of an earlier release says go only once.
  return ReplyWith(&ControlReply::outcome,
                   request.joint.id.empty()
                       ? migration_->Cutover(loop, request.cutover, on_step, await_others)
                       : migration_->CutOverJointly(loop, request.cutover, request.joint, on_step,
                                                    await_others, await_others));
}

ControlReply HostedMigration::SwitchSides(net::Loop& loop, const control::Request& request,
                                          const control::Channel& client) {
  return ReplyWith(
      &ControlReply::outcome,
      migration_->Switch(loop, {request.cutover, request.switching,
                                [&](const std::string& step) { client.emit({.step = step}); },
                                [&] { return AwaitOthers(request, client); },
                                [&] { return client.await_go(request.cutover.pause); }}));
}

ControlReply HostedMigration::WithReport(const Status& status) const {
  ControlReply reply = ControlReply::From(status);
  reply.report = report();
  return reply;
}

}  // namespace keyferry::cli
