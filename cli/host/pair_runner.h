// Runs the migrations of a table of pairs in one process, and takes up rows that are added.
#pragma once

#include <memory>
#include <mutex>

#include "cli/control/control_server.h"
#include "config/pair_table.h"
#include "migrate/apply/snapshot_turns.h"

namespace keyferry::cli {

// Safe from any thread.
class PairRunner {
 public:
  // The caller holds the lock on `options.dir`. `common` gives the settings that a row lacks.
  PairRunner(const config::Options& options, const config::LoadRequest& common,
             std::string_view version, const config::PairTable& table);
  ~PairRunner();

  // kUsage if the process could not hold that many.
  static Status CheckRoomFor(size_t pairs);

  // Until every pair has ended, which is an error if one has failed, or until `loop` is stopped.
  // `on_report` is called every two seconds.
  Status Run(net::Loop& loop, const std::function<void(const migrate::Report&)>& on_report);

  [[nodiscard]] migrate::Report report(const std::vector<std::string>& only = {}) const;
  control::ControlReply Answer(net::Loop& loop, const control::Request& request,
                               const control::Channel& client);

 private:
  struct Running;
  struct Berth;

  [[nodiscard]] std::vector<Berth*> Chosen(const std::vector<std::string>& only) const;
  void Adopt(const config::PairTable& table);
  void LookAtTable();
  // Starts those that wait and clears away those that have ended. Gives how many are left.
  size_t Tend(net::Loop& loop);
  void Start(Berth& berth, net::Loop& main_loop);
  migrate::Report RunPair(net::Loop& loop, const config::Pair& pair, Running& running);
  void StopAll();
  static control::ControlReply AnswerOne(net::Loop& loop, Berth& berth,
                                         const control::Request& request,
                                         const control::Channel& client);

  const config::Options& options_;
  const config::LoadRequest& common_;
  const std::string_view version_;
  migrate::SnapshotTurns turns_;
  std::atomic<bool> any_ended_ = false;
  mutable std::mutex mutex_;
  std::vector<std::unique_ptr<Berth>> berths_;
  std::vector<std::string> warnings_;
  std::string seen_stamp_;  // Of the table's file.
  std::string read_stamp_;
};

}  // namespace keyferry::cli
