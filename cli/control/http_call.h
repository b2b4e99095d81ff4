// A request to the --control port, read from its bytes. docs/control.md describes the API.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "cli/control/messages.h"

namespace keyferry::cli::control {

inline constexpr size_t kMaxHeaderBytes = 8 << 10;
inline constexpr size_t kMaxBodyBytes = 16 << 10;
// What a GET of /v1/session asks for, to go on as over the control socket.
inline constexpr std::string_view kSessionProtocol = "keyferry-control";

struct HttpCall {
  unsigned status = 0;  // 101 for a session, 200 for a request, and otherwise that of the refusal.
  std::string refusal;
  size_t used = 0;
  Request request;
};

// Nothing while more bytes are needed. `token` is empty if none is asked for; `secured` says that
// TLS has vouched for the client instead.
std::optional<HttpCall> ReadHttpCall(std::string_view input, std::string_view token, bool secured);

unsigned HttpStatusOf(Code code);
std::string HttpResponse(unsigned status, std::string_view json);

}  // namespace keyferry::cli::control
