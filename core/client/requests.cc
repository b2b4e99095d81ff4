#include "core/client/requests.h"

#include "core/base/text.h"
#include "core/client/key_prefix.h"
#include "core/resp/command_table.h"
#include "core/resp/server_error.h"

namespace keyferry {

Status Requests::ErrorOf(size_t index) const {
  if (!reply(index).is_error()) return {};
  const std::string_view text = reply(index).text();
  const Status error = resp::ServerError(text);
  const std::string command = DescribeCommand(request(index));
  // A large key is built under a name of ours, which a flush or a failover can take away meanwhile.
  const bool lost_our_key = command.find(kOwnPrefix) != std::string::npos &&
                            (text.starts_with("ERR no such key") || text.starts_with("NOGROUP") ||
                             text.find("requires the key to exist") != std::string_view::npos);
  const bool may_pass = text.starts_with(kUnknownOutcome) || IsRedirection(text) || lost_our_key;
  return (may_pass ? error.As(Code::kRetry) : error).In(fmt::format("{} in db {}", command, db_));
}

Status Requests::FirstError() const {
  for (size_t i = 0; i < size(); ++i) KF_TRY(ErrorOf(i));
  return {};
}

bool IsRedirection(std::string_view error) {
  return error.starts_with("MOVED ") || error.starts_with("ASK ");
}

std::string DescribeCommand(std::string_view bytes) {
  resp::CommandScanner scanner;
  if (scanner.Next(bytes) != resp::Scan::kDone || scanner.args().empty()) return "a command";
  std::vector<std::string_view> keys;
  resp::GuessKeys(scanner.args(), keys);
  const std::string name = Printable(scanner.args()[0].substr(0, 64));
  return keys.empty() ? name : name + " " + Quote(keys.front());
}

}  // namespace keyferry
