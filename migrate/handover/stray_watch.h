// Where there is no fence: sees the writes that others make on the idle side, through MONITOR.
#pragma once

#include <functional>
#include <set>
#include <string>

#include "core/base/guarded.h"
#include "core/client/client_list.h"

namespace keyferry::migrate {

// Judges the lines of one server's MONITOR.
class MonitorReader {
 public:
  // `ours` are the addresses of keyferry's connections so far.
  MonitorReader(WriteCommands writes, std::set<std::string, std::less<>> ours)
      : writes_(std::move(writes)), ours_(std::move(ours)) {}

  // For a write that is not ours, the key or else the command, quoted. A line's start is enough.
  std::optional<std::string> StrayIn(std::string_view line);

 private:
  WriteCommands writes_;
  std::set<std::string, std::less<>> ours_;
  bool script_is_ours_ = true;
};

// Watches one master, on a thread of its own, for as long as it lives.
class StrayWatch {
 public:
  StrayWatch(config::Address master, std::function<void(const std::string& key)> on_stray);

  // Nothing before the first attempt has ended; then why it is not watching, if it is not.
  [[nodiscard]] std::optional<Status> state() const { return state_.Get(); }

 private:
  Status Watch(net::Loop& loop);

  const config::Address master_;
  const std::function<void(const std::string&)> on_stray_;
  Guarded<std::optional<Status>> state_;
  net::Worker worker_;
};

}  // namespace keyferry::migrate
