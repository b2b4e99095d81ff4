#include "core/resp/server_error.h"

#include <algorithm>
#include <array>

#include "core/base/text.h"

namespace keyferry::resp {
namespace {

constexpr size_t kMaxErrorBytes = 400;

bool PassesWithTime(std::string_view error) {
  constexpr std::array<std::string_view, 10> kCodes = {
      "LOADING",    "BUSY",       "OOM",          "READONLY",    "MISCONF",
      "MASTERDOWN", "NOREPLICAS", "NOMASTERLINK", "CLUSTERDOWN", "TRYAGAIN"};
  // From Redis 6.2, a refused EXEC gives its cause.
  constexpr std::string_view kAborted = "EXECABORT Transaction discarded because of: ";
  if (error.starts_with(kAborted)) error.remove_prefix(kAborted.size());
  const std::string_view code = error.substr(0, error.find(' '));
  return std::find(kCodes.begin(), kCodes.end(), code) != kCodes.end() ||
         error.starts_with("ERR max number of clients") ||
         // From a proxy whose server is away.
         error.starts_with("ERR Connection ") || error.starts_with("ERR Broken pipe");
}

}  // namespace

Status ServerError(std::string_view text) {
  return {PassesWithTime(text) ? Code::kRetry : Code::kFailed,
          Printable(text.substr(0, kMaxErrorBytes))};
}

Status Unwelcome(std::string_view error) {
  if (error.starts_with("NOAUTH") || error.starts_with("ERR operation not permitted")) {
    return {Code::kFailed, "the server wants a password"};
  }
  if (error.starts_with("DENIED")) {
    return {Code::kFailed, "the server is in protected mode, and takes only local connections"};
  }
  if (error.starts_with("ERR max number of clients")) {
    return {Code::kRetry, "the server has too many clients"};
  }
  return {};
}

Status LoginError(std::string_view error) {
  if (Contains(error, "no password is set") || Contains(error, "without any password")) {
    return {Code::kFailed, "a password was given, but the server has none"};
  }
  if (error.starts_with("ERR wrong number of arguments")) {
    return {Code::kFailed, "a user name was given, but the server knows only passwords"};
  }
  if (error.starts_with("ERR unknown command")) {
    return {Code::kFailed, "a password was given, but the server does not know AUTH"};
  }
  KF_TRY(Unwelcome(error));
  if (PassesWithTime(error)) {
    return Error(Code::kRetry, "the server is not ready ({})", error.substr(0, error.find(' ')));
  }
  return {Code::kFailed, "the password was refused"};
}

}  // namespace keyferry::resp
