// Asking the process that runs in a data folder.
#pragma once

#include <functional>
#include <string>

#include "cli/control/messages.h"
#include "proxy/net/loop.h"

namespace keyferry::cli::control {

// Gives the last reply, which holds the job's own outcome. Errors are the socket's: kGone if no
// process runs there, kRetry if it went away meanwhile, kTimeout if it is silent for `patience`.
// A stop of `loop` is kStopped, but a cutover is cancelled and awaited: it may have happened.
Result<Reply> Ask(net::Loop& loop, const std::string& dir, const Request& request,
                  const std::function<void(const Reply&)>& on_the_way = {},
                  Millis patience = net::kForever);

// From the running process; kGone if there is none.
Result<migrate::Report> AskForReport(net::Loop& loop, const std::string& dir);

}  // namespace keyferry::cli::control
