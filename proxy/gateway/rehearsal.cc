#include "proxy/gateway/rehearsal.h"

#include "core/base/text.h"
#include "core/client/reply.h"

namespace keyferry::gateway {
namespace {

constexpr Millis kRehearsalTimeout = std::chrono::seconds(3);

Status TryGreeting(net::Loop& loop, const config::Address& server, std::vector<Words> commands,
                   bool of_client) {
  KF_ASSIGN(const auto stream, net::Stream::Connect(loop, server, kRehearsalTimeout));
  commands.push_back({"PING"});
  std::string who = "a client without a login";
  for (Words& command : commands) {
    const std::string& name = command[0];
    if (name == "AUTH") who = "the user " + Quote(command.size() > 2 ? command[1] : "default");
    // A server that has the command has RESP3.
    if (name == "HELLO") command[1] = "2";
    std::string bytes;
    AppendWords(bytes, command);
    stream->Send(bytes);
    resp::Token reply;
    KF_TRY(ReadToken(*stream, kRehearsalTimeout, reply));
    // The rest of an error may repeat the password.
    const std::string_view code = reply.text.substr(0, reply.text.find(' '));
    if (reply.type == resp::Token::Type::kError && code != "NOPERM" &&
        (of_client || code != "NOAUTH"))
      return Error(Code::kFailed, "it answers the {} of {} with {}", name, who, Quote(code));
    if (code == "NOPERM" && name != "PING")
      return Error(Code::kFailed, "it does not allow {} to {}", name, who);
    KF_TRY(SkipBody(*stream, kRehearsalTimeout, reply));
  }
  return {};
}

}  // namespace

Status Rehearse(net::Loop& loop, Locator& locator, const std::vector<config::Address>& servers,
                const std::vector<std::vector<Words>>& greetings) {
  for (const config::Address& address : servers) {
    const Locator::Found found = locator.Refresh(loop, address);
    Status tried = found.error;
    if (tried.ok() && greetings.empty()) tried = TryGreeting(loop, found.server, {}, false);
    for (const std::vector<Words>& greeting : greetings) {
      if (tried.ok()) tried = TryGreeting(loop, found.server, greeting, true);
    }
    KF_TRY(tried.In("it cannot take its clients to " + address.ToString()));
  }
  return {};
}

}  // namespace keyferry::gateway
