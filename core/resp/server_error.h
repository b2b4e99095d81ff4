// What a server's error replies mean for us.
#pragma once

#include <string_view>

#include "core/base/status.h"

namespace keyferry::resp {

// A server's error text as a Status: kRetry for LOADING, BUSY, OOM, READONLY and others that pass
// with time, else kFailed.
Status ServerError(std::string_view text);

// Success, unless it is an error with which a server turns away every command of the connection.
Status Unwelcome(std::string_view error);

// For an error in reply to AUTH. Never quotes the server, whose answer to an unknown command
// repeats the arguments.
Status LoginError(std::string_view error);

}  // namespace keyferry::resp
