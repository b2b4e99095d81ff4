#include "migrate/routing/requests.h"

#include "proxy/base/text.h"
#include "proxy/net/client.h"
#include "proxy/resp/command_table.h"

namespace keyferry::migrate {

Status Requests::ErrorOf(size_t index) const {
  if (!reply(index).is_error()) return {};
  const std::string_view text = reply(index).text();
  const Status error = net::ServerError(text);
  const bool may_pass = text.starts_with(kUnknownOutcome) || IsRedirection(text);
  return (may_pass ? error.As(Code::kRetry) : error)
      .In(fmt::format("{} in db {}", DescribeCommand(request(index)), db_));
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

}  // namespace keyferry::migrate
