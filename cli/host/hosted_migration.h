// A migration in its data folder, with its record, answering the commands that reach it.
#pragma once

#include <memory>

#include "cli/control/control_server.h"
#include "cli/record/recorder.h"
#include "migrate/job/migration.h"

namespace keyferry::cli {

// The report of a migration that is over. A further start is refused, and that refusal must not
// turn its `done` into `failed`.
std::optional<migrate::Report> ReportOfDone(const config::Options& options);
bool HasSameServers(const migrate::Report& report, const config::Options& options);

// For a migration that does not run, and whose report is `last`.
control::ControlReply AnswerFor(const migrate::Report& last, const std::string& dir,
                                const control::Request& request);

// Safe from any thread.
class HostedMigration {
 public:
  // The caller holds the lock on the data folder.
  static Result<std::unique_ptr<HostedMigration>> Open(const config::Options& options,
                                                       migrate::SnapshotTurns& turns,
                                                       std::string_view version,
                                                       const std::string& pair = "");

  // Until it is done, fails or `loop` is stopped.
  Status Run(net::Loop& loop, const migrate::Migration::OnLeg& on_leg);
  // Leaves the outcome of Run in the folder.
  migrate::Report Conclude(const Status& ending);

  [[nodiscard]] migrate::Report report() const;
  // The same, which the record gets to see. For calling now and then.
  migrate::Report Observe();
  // Whether both servers have been accepted.
  [[nodiscard]] bool admitted() const { return !migration_->leg()->feeds().empty(); }
  control::ControlReply Answer(net::Loop& loop, const control::Request& request,
                               const control::Channel& client);

 private:
  HostedMigration(std::unique_ptr<migrate::Migration> migration, const config::Options& options,
                  std::string_view version, const std::string& pair, bool was_done);

  control::ControlReply Dispatch(net::Loop& loop, const control::Request& request,
                                 const control::Channel& client);
  control::ControlReply CutOver(net::Loop& loop, const control::Request& request,
                                const control::Channel& client);
  control::ControlReply SwitchSides(net::Loop& loop, const control::Request& request,
                                    const control::Channel& client);
  [[nodiscard]] control::ControlReply WithReport(const Status& status) const;

  const std::unique_ptr<migrate::Migration> migration_;
  const std::string dir_;
  const std::string pair_;
  const bool was_done_;
  Recorder recorder_;
};

}  // namespace keyferry::cli
