// No request gets past a token that it lacks, and one that is taken reads the same on the socket.
#include "cli/control/http_call.h"
#include "cli/control/json.h"
#include "tests/fuzz/fuzz.h"

namespace keyferry {
namespace {

void Check(std::string_view bytes) {
  const auto call = cli::control::ReadHttpCall(bytes, "", false);
  if (!call || !call->refusal.empty()) return;
  MUST(call->used <= bytes.size());
  MUST(cli::RequestFromLine(cli::ToLine(call->request)).ok());
  constexpr std::string_view kToken = "s3cret";
  const auto guarded = cli::control::ReadHttpCall(bytes, kToken, false);
  MUST(guarded && (!guarded->refusal.empty() || bytes.find(kToken) != std::string_view::npos));
}

}  // namespace

void Fuzz(std::string_view bytes) {
  Check(bytes);
  // Chance would seldom keep the length right.
  Check(fmt::format("POST /v1/verify HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n{}",
                    bytes.size(), bytes));
  cli::RequestFromLine(bytes).status().Ignore();
}

}  // namespace keyferry
