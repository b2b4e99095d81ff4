// Decides what goes into a migration's record.
#pragma once

#include <deque>
#include <mutex>
#include <set>
#include <string>

#include "cli/control/messages.h"

namespace keyferry::cli {

// Safe from any thread. An event that the disk does not take is kept for the next try.
class Recorder {
 public:
  Recorder(const config::Options& options, std::string_view version, std::string pair,
           const migrate::Report& first);

  // Takes the migration's reports in turn.
  void Observe(const migrate::Report& report);
  // `before` is the report from when the request came.
  void NoteAnswer(const control::Request& request, const control::ControlReply& reply,
                  const migrate::Report& before);
  void NoteEnd(const migrate::Report& last);

 private:
  void ObserveServers(const migrate::Report& report);
  void ObserveState(const migrate::Report& report);
  void ObserveSkips(const migrate::Report& report);
  void Add(RecordEvent event, const migrate::Report& report);
  void Flush();

  const std::string dir_;
  std::mutex mutex_;
  std::deque<RecordEvent> unwritten_;
  bool warned_ = false;
  std::vector<std::string> servers_;
  migrate::State noted_state_ = migrate::State::kConnecting;
  migrate::State seen_state_ = migrate::State::kConnecting;
  SteadyTime seen_since_ = SteadyNow();
  size_t states_noted_ = 0;
  uint64_t switches_ = 0;
  uint64_t skipped_ = 0;
  SteadyTime skips_noted_;
  std::set<std::string> skips_named_;
};

}  // namespace keyferry::cli
