// Asking a running keyferry.
#pragma once

#include <functional>
#include <memory>
#include <string>

#include "cli/control/messages.h"
#include "cli/control/whereabouts.h"
#include "core/net/stream.h"

namespace keyferry::cli::control {

// One request under way. Errors are the socket's: kGone if no process runs in that place, kRetry
// if it went away meanwhile, kTimeout if it stays silent, kStopped for a stop of the loop.
class Call {
 public:
  static Result<Call> Connect(net::Loop& loop, const Whereabouts& place);
  void Start(Request request);

  Result<ControlReply> Next(Millis timeout);
  // Whether Next would return at once.
  [[nodiscard]] bool has_news() const;
  void Go() { stream_->Send(kGoLine); }
  // The last reply still comes, and tells whether this was in time.
  void Cancel() { stream_->Send("\n"); }

 private:
  Call(Whereabouts place, std::unique_ptr<net::Stream> stream)
      : place_(std::move(place)), stream_(std::move(stream)) {}

  Status OpenSession();
  // Over a network, silence means that the link is dead.
  [[nodiscard]] Millis patience() const;

  Whereabouts place_;
  SteadyTime heard_ = SteadyNow();
  std::unique_ptr<net::Stream> stream_;
};

// A whole Call. Gives the last reply, which holds the job's own outcome.
Result<ControlReply> Ask(net::Loop& loop, const Whereabouts& place, const Request& request,
                         const std::function<void(const ControlReply&)>& on_the_way = {},
                         Millis timeout = net::kForever);

// For a folder whose process has left `last` behind.
Status HasEnded(const std::string& dir, const migrate::Report& last);

// From the running process; kGone if there is none.
Result<migrate::Report> AskForReport(net::Loop& loop, const Whereabouts& place,
                                     const std::vector<std::string>& only = {});

}  // namespace keyferry::cli::control
