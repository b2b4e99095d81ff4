#include <doctest/doctest.h>
#include <unistd.h>

#include <cstdlib>

#include "cli/control/control_client.h"
#include "cli/control/control_server.h"
#include "cli/control/folder_lock.h"
#include "cli/control/json.h"
#include "cli/control/messages.h"

namespace keyferry::cli::control {
namespace {

using namespace std::literals;

class Rig {
 public:
  Rig() { REQUIRE(mkdtemp(dir.data()) != nullptr); }
  ~Rig() {
    server.reset();
    rmdir(dir.c_str());
  }

  void Serve(ControlServer::Handler handler) {
    auto listener = net::Listener::OnUnix(SocketPath(dir));
    REQUIRE(listener.ok());
    server.emplace(std::move(*listener), std::move(handler));
  }

  // Counts its start, waits for a stop, counts that, and then succeeds all the same.
  void ServeUntilStopped() {
    Serve([this](net::Loop& own, const Request&, const Channel& channel) {
      ++started;
      channel.emit({.step = "started"});
      loop.Wake();
      own.Sleep(net::kForever).Ignore();
      ++stopped;
      loop.Wake();
      return ControlReply{.outcome = {{.keys = 7}}};
    });
  }

  std::unique_ptr<net::Stream> Send(std::string_view bytes) {
    auto stream = net::Stream::Connect(
        loop, {.kind = config::Address::Kind::kUnix, .path = SocketPath(dir)}, 5s);
    REQUIRE(stream.ok());
    (*stream)->Send(bytes);
    return std::move(*stream);
  }

  static ControlReply Receive(net::Stream& stream) {
    const Result<std::string> line = ReadLine(stream, 1 << 20, 5s);
    REQUIRE(line.ok());
    const Result<ControlReply> reply = ReplyFromLine(*line);
    REQUIRE(reply.ok());
    return *reply;
  }

  std::string dir = "/tmp/keyferry-XXXXXX";
  net::Loop loop;
  std::atomic<size_t> started = 0;
  std::atomic<size_t> stopped = 0;
  std::optional<ControlServer> server;
};

TEST_CASE_FIXTURE(Rig, "options go out, and every reply comes back in order") {
  constexpr int kCount = 300;
  const auto key = [](int i) { return std::to_string(i) + "\0\xff\n"s + std::string(2000, 'k'); };
  Serve([&](net::Loop&, const Request& request, const Channel& channel) {
    for (int i = 0; i < request.verify.rechecks; ++i)
      channel.emit({.difference = {{.key = key(i)}}});
    return ControlReply::From(Error(Code::kUsage, "the end"));
  });
  int received = 0;
  const Result<ControlReply> reply =
      Ask(loop, {dir}, {.command = Command::kVerify, .verify = {.rechecks = kCount}},
          [&](const ControlReply& news) {
            CHECK(news.difference.value_or(migrate::Difference()).key == key(received++));
          });
  REQUIRE(reply.ok());
  CHECK(received == kCount);
  CHECK(reply->status().Is(Code::kUsage));
  CHECK(reply->error == "the end");
}

TEST_CASE_FIXTURE(Rig, "a client that does not read holds its job back, and ends it by leaving") {
  Serve([this](net::Loop& own, const Request&, const Channel& channel) {
    for (; !own.stopping(); ++started) channel.emit({.step = std::string(10000, 's')});
    ++stopped;
    loop.Wake();
    return ControlReply();
  });
  auto client = Send(ToLine(Request()));
  for (size_t before = 0; started == 0 || before != started;) {
    before = started;
    REQUIRE(loop.Sleep(100ms).ok());
    REQUIRE(started < 500);
  }
  client.reset();
  CHECK(loop.WaitUntil([this] { return stopped == 1; }, 5s).ok());
}

TEST_CASE_FIXTURE(Rig, "a reply reaches the client although the process is ending") {
  ServeUntilStopped();
  const auto client = Send(ToLine(Request{.command = Command::kCutover}));
  CHECK(Receive(*client).step == "started");
  server.reset();
  CHECK(Receive(*client).outcome.value_or(migrate::CutoverOutcome()).keys == 7);
  CHECK(Ask(loop, {dir}, {}).status().Is(Code::kGone));
}

TEST_CASE_FIXTURE(Rig, "a cancelled job is stopped, and still tells how it ended") {
  ServeUntilStopped();
  Result<Call> call = Call::Connect(loop, {dir});
  REQUIRE(call.ok());
  call->Start({.command = Command::kCutover});
  REQUIRE(call->Next(5s).ok());
  call->Cancel();
  const Result<ControlReply> reply = call->Next(5s);
  REQUIRE(reply.ok());
  CHECK(reply->outcome.has_value());
}

TEST_CASE_FIXTURE(Rig, "a client that leaves stops a job before its go, and not after") {
  Serve([this](net::Loop& own, const Request&, const Channel& channel) {
    const bool finished = channel.await_go(5s).ok() && own.Sleep(100ms).ok();
    ++(finished ? started : stopped);
    loop.Wake();
    return ControlReply();
  });
  for (const size_t goes : {0, 1}) {
    auto client = Send(ToLine(Request{.command = Command::kJointCutover}));
    CHECK(Receive(*client).ready);
    if (goes == 1) client->Send(kGoLine);
    client.reset();
    REQUIRE(loop.WaitUntil([&] { return started + stopped == goes + 1; }, 2s).ok());
    CHECK(started == goes);
  }
}

TEST_CASE_FIXTURE(Rig, "a wrong request is refused and runs nothing") {
  ServeUntilStopped();
  const std::pair<std::string, const char*> requests[] = {
      {"PING\n", "not keyferry's JSON"},
      {"{\"version\":2}\n", "version 2"},
      {"{\"version\":1,\"command\":\"dance\"}\n", "dance"},
      {"{\"version\":1,\"timeout_ms\":\"soon\"}\n", "not keyferry's JSON"},
      {std::string(1000, '[') + "\n", "nested"},
      {std::string(kMaxRequestBytes + 1, ' '), "limit"},
  };
  for (const auto& [bytes, cause] : requests) {
    const ControlReply reply = Receive(*Send(bytes));
    CHECK(reply.last);
    CHECK_MESSAGE(reply.error.find(cause) != std::string::npos, reply.error);
  }
  CHECK(started == 0);
}

TEST_CASE_FIXTURE(Rig, "clients beyond the limit are told so") {
  ServeUntilStopped();
  std::vector<std::unique_ptr<net::Stream>> clients(kMaxClients);
  for (auto& client : clients) client = Send(ToLine(Request()));
  REQUIRE(loop.WaitUntil([this] { return started == kMaxClients; }, 5s).ok());
  CHECK(AskForReport(loop, {dir}).status().message() == "keyferry is serving 64 commands already");
}

}  // namespace
}  // namespace keyferry::cli::control
