// Asking the process that runs in a data folder.
#pragma once

#include <functional>
#include <memory>
#include <string>

#include "cli/control/messages.h"
#include "core/net/stream.h"

namespace keyferry::cli::control {

// One request under way. Errors are the socket's: kGone if no process runs in the folder, kRetry
// if it went away meanwhile, kTimeout if it stays silent, kStopped for a stop of the loop.
class Call {
 public:
  static Result<Call> Start(net::Loop& loop, const std::string& dir, const Request& request);

  Result<ControlReply> Next(Millis timeout);
  // Whether Next would return at once.
  [[nodiscard]] bool has_news() const;
  void Go() { stream_->Send(kGoLine); }
  // The last reply still comes, and tells whether this was in time.
  void Cancel() { stream_->Send("\n"); }

 private:
  Call(std::string dir, std::unique_ptr<net::Stream> stream)
      : dir_(std::move(dir)), stream_(std::move(stream)) {}

  std::string dir_;
  std::unique_ptr<net::Stream> stream_;
};

// A whole Call. Gives the last reply, which holds the job's own outcome.
Result<ControlReply> Ask(net::Loop& loop, const std::string& dir, const Request& request,
                         const std::function<void(const ControlReply&)>& on_the_way = {},
                         Millis timeout = net::kForever);

// From the running process; kGone if there is none.
Result<migrate::Report> AskForReport(net::Loop& loop, const std::string& dir);

}  // namespace keyferry::cli::control
