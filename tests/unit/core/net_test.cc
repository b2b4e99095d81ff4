#include <doctest/doctest.h>
#include <sys/stat.h>
#include <unistd.h>

#include <latch>
#include <random>

#include "core/base/input_buffer.h"
#include "core/client/node.h"
#include "core/client/sentinel.h"
#include "core/resp/server_error.h"
#include "tests/unit/core/peer.h"

namespace keyferry::net {
namespace {

void Echo(Stream& stream) {
  while (stream.Fill(kForever).ok()) {
    stream.Send(stream.input());
    stream.Consume(stream.input().size());
  }
}

// Answers each request with the next of `answers`, then stays silent.
Acceptor::Handler Script(std::vector<std::string> answers) {
  return [answers = std::move(answers)](Stream& stream) {
    for (const std::string& answer : answers) {
      if (stream.input().empty() && !stream.Fill(kForever).ok()) return;
      stream.Consume(stream.input().size());
      stream.Send(answer);
    }
    stream.loop().Sleep(kForever).Ignore();
  };
}

Result<Reply> ReplyTo(const std::string& answer, size_t limit = kMaxReplyBytes,
                      Millis timeout = kTimeout) {
  const Peer peer(Script({"+PONG\r\n", answer}));
  Loop loop;
  KF_ASSIGN(const auto client, Node::Open(loop, peer.address()));
  client->set_reply_limit(limit);
  client->set_timeout(timeout);
  return client->Call({"GET", "k"});
}

std::string Repeat(std::string_view text, int times) {
  std::string out;
  for (int i = 0; i < times; ++i) out += text;
  return out;
}

TEST_CASE("a wait ends by its condition, its time or a stop") {
  Loop loop;
  CHECK(loop.WaitUntil([] { return false; }, 0ms).Is(Code::kTimeout));
  CHECK(loop.WaitUntil([] { return false; }, 2ms).Is(Code::kTimeout));
  Notifier notifier;
  std::atomic<bool> flag = false;
  const Notifier::Subscription subscription(notifier, loop);
  const Worker setter("setter", [&](Loop&) {
    flag = true;
    notifier.Notify();
  });
  CHECK(loop.WaitUntil([&] { return flag.load(); }, kForever).ok());
  {
    const Worker stopper("stopper", [&](Loop&) { loop.RequestStop(); });
    CHECK(loop.Sleep(kForever).Is(Code::kStopped));
  }
  CHECK(loop.Sleep(0ms).Is(Code::kStopped));
  loop.Resume();
  CHECK(loop.Sleep(1ms).ok());
}

TEST_CASE("bytes arrive whole and in order, however they are cut") {
  std::latch all_sent(1);
  const Peer peer([&](Stream& stream) {
    all_sent.wait();
    Echo(stream);
  });
  Loop loop;
  config::Address address = peer.address();
  address.tcp.host = "localhost";
  auto connected = Stream::Connect(loop, address, kTimeout);
  REQUIRE(connected.ok());
  Stream& stream = **connected;
  std::mt19937 random(1);
  std::string sent;
  for (int i = 0; sent.size() < (12 << 20); ++i) {
    const std::string piece =
        std::to_string(i) + std::string(random() % 300000, static_cast<char>('a' + i % 26));
    stream.Send(piece);
    sent += piece;
  }
  CHECK(stream.unsent() > 0);
  all_sent.count_down();
  REQUIRE(stream.Drain(0, kTimeout).ok());
  CHECK(stream.input().size() <= (256 << 10));
  std::string received;
  while (received.size() < sent.size()) {
    if (stream.input().empty()) REQUIRE(stream.Fill(kTimeout).ok());
    const std::string_view piece = stream.input().substr(0, random() % 200000);
    received += piece;
    stream.Consume(piece.size());
  }
  CHECK((received == sent));
}

TEST_CASE("Fill goes beyond the read-ahead, and input outlives the connection") {
  const std::string message(3 << 20, 'x');
  const Peer peer([&](Stream& stream) {
    stream.Send(message);
    stream.Drain(0, kTimeout).Ignore();
  });
  Loop loop;
  auto stream = std::move(*Stream::Connect(loop, peer.address(), kTimeout));
  while (stream->Fill(kTimeout).ok()) continue;
  CHECK(stream->state().Is(Code::kRetry));
  CHECK(stream->state().message() == "connection closed");
  CHECK((stream->input() == message));
}

TEST_CASE("the input buffer gives back what a huge message took") {
  InputBuffer buffer;
  CHECK(buffer.capacity() == 0);
  const std::span<char> room = buffer.Reserve(8 << 20);
  room.back() = '!';
  buffer.Commit(room.size());
  buffer.Consume(room.size() - 1);
  buffer.Shrink();
  CHECK(buffer.capacity() == InputBuffer::kKeptBytes);
  CHECK(buffer.view() == "!");
}

TEST_CASE("failures to connect and to listen are plain phrases") {
  config::Address address;
  {
    const Peer peer(Echo);
    address = peer.address();
    CHECK(Listener::OnTcp(address.tcp).status().message() ==
          "cannot listen on " + address.ToString() + ": address already in use");
  }
  Loop loop;
  const Status status = Stream::Connect(loop, address, kTimeout).status();
  CHECK(status.Is(Code::kRetry));
  CHECK(status.message() == "connection refused");
}

TEST_CASE("a Unix socket is private, and may lie deeper than the kernel's limit") {
  std::string folder = "/tmp/keyferry-" + std::string(120, 'd') + "XXXXXX";
  REQUIRE(mkdtemp(folder.data()) != nullptr);
  const config::Address address{.kind = config::Address::Kind::kUnix, .path = folder + "/s"};
  {
    auto listener = Listener::OnUnix(address.path);
    REQUIRE(listener.ok());
    const Acceptor acceptor(std::move(*listener), {"unix"}, Script({"+PONG\r\n"}));
    struct stat file {};
    REQUIRE(stat(address.path.c_str(), &file) == 0);
    CHECK((file.st_mode & 0777) == 0600);
    Loop loop;
    CHECK(Node::Open(loop, address).ok());
  }
  CHECK(rmdir(folder.c_str()) == 0);
}

TEST_CASE("a connection beyond the limit is told so") {
  const Peer peer(Script({"+PONG\r\n"}), 1);
  Loop loop;
  const auto first = Node::Open(loop, peer.address());
  REQUIRE(first.ok());
  const Status second = Node::Open(loop, peer.address()).status();
  CHECK(second.Is(Code::kRetry));
  CHECK(second.message() == "the server has too many clients");
}

TEST_CASE("every kind of reply is read") {
  const auto reply =
      ReplyTo("*6\r\n+OK\r\n-ERR x\r\n:-7\r\n$-1\r\n*2\r\n$2\r\n\r\n\r\n*0\r\n:1\r\n");
  REQUIRE(reply.ok());
  CHECK((*reply)[0].type() == Reply::Type::kStatus);
  CHECK((*reply)[1].is_error());
  CHECK((*reply)[2].integer() == -7);
  CHECK((*reply)[3].type() == Reply::Type::kNil);
  CHECK((*reply)[4][0].text() == "\r\n");
  CHECK((*reply)[4][1].type() == Reply::Type::kArray);
  CHECK((*reply)[9][9].type() == Reply::Type::kNil);
  const auto wide = ReplyTo("*5000\r\n" + Repeat("*2\r\n:1\r\n$3\r\nabc\r\n", 5000));
  REQUIRE(wide.ok());
  CHECK((*wide)[4999][1].text() == "abc");
}

TEST_CASE("pipelined replies are matched, and what follows them stays in the stream") {
  const std::string large(1 << 20, 'v');
  std::string answers = "$1048576\r\n" + large + "\r\n";
  for (int i = 0; i < 9000; ++i) answers += ":" + std::to_string(i) + "\r\n";
  const Peer peer(Script({"+PONG\r\n", answers + "tail"}));
  Loop loop;
  auto client = std::move(*Node::Open(loop, peer.address()));
  for (int i = 0; i <= 9000; ++i) client->Queue({"X"});
  CHECK((client->Read()->text() == large));
  int matched = 0;
  for (int i = 0; i < 9000; ++i) matched += client->Read()->integer() == i ? 1 : 0;
  CHECK(matched == 9000);
  while (client->stream().input().size() < 4) REQUIRE(client->stream().Fill(kTimeout).ok());
  CHECK(client->stream().input() == "tail");
}

TEST_CASE("hostile replies fail the connection within the limits") {
  CHECK(ReplyTo(Repeat("*60000000\r\n", 5), kMaxReplyBytes, 50ms).status().Is(Code::kTimeout));
  CHECK(ReplyTo(Repeat("*1\r\n", 100000)).status().Is(Code::kFailed));
  CHECK(ReplyTo("+" + Repeat("x", 200000)).status().Is(Code::kFailed));
  CHECK(ReplyTo("*2000000000\r\n").status().Is(Code::kFailed));
  CHECK(ReplyTo("$-7\r\n").status().Is(Code::kFailed));
  CHECK(ReplyTo(":99999999999999999999999\r\n").status().Is(Code::kFailed));
  for (const std::string& huge :
       {"*99999\r\n" + Repeat(":1\r\n", 9999), "$999999999\r\n" + Repeat("x", 200000)}) {
    CHECK(ReplyTo(huge, 64 << 10).status().message().starts_with("a reply is larger than"));
  }
}

TEST_CASE("replies nest as deep as COMMAND's, and within a limit") {
  CHECK(ReplyTo(Repeat("*1\r\n", kMaxReplyDepth) + ":1\r\n").ok());
  CHECK(ReplyTo(Repeat("*1\r\n", kMaxReplyDepth + 1) + ":1\r\n").status().message() ==
        "a reply is nested deeper than 1024 levels");
}

TEST_CASE("a client that has timed out never takes the late reply for another") {
  const Peer peer(Script({"+PONG\r\n", "", "+late\r\n"}));
  Loop loop;
  auto client = std::move(*Node::Open(loop, peer.address()));
  client->set_timeout(20ms);
  CHECK(client->Call({"A"}).status().message() == "no answer within 0.02 s");
  client->set_timeout(kTimeout);
  CHECK(client->Call({"B"}).status().message() == "the connection broke");
}

TEST_CASE("a refused greeting names the cause and never the password") {
  struct Case {
    std::string password, answer, message;
    Code code = Code::kFailed;
  };
  const std::vector<Case> cases = {
      {"", "HTTP/1.1 400 Bad Request\r\n\r\n", "the server does not speak the Redis protocol"},
      {"", "-NOAUTH Authentication required.\r\n", "the server wants a password"},
      {"", "-ERR operation not permitted\r\n", "the server wants a password"},
      {"s3cret", "-WRONGPASS invalid username-password pair\r\n", "the password was refused"},
      {"s3cret", "-ERR unknown command 'AUTH', with args beginning with: 's3cret'\r\n",
       "a password was given, but the server does not know AUTH"},
      {"s3cret", "-BUSY s3cret\r\n", "the server is not ready (BUSY)", Code::kRetry},
  };
  for (const Case& given : cases) {
    const Peer peer(Script({given.answer}));
    config::Address address = peer.address();
    address.login.password = given.password;
    Loop loop;
    const Status status = Node::Open(loop, address).status();
    CHECK(status.Is(given.code));
    CHECK_MESSAGE(status.message().starts_with(given.message), status.message());
    CHECK(status.message().find("s3cret") == std::string::npos);
  }
}

TEST_CASE("errors that pass with time are told from those that do not") {
  for (const char* error :
       {"LOADING x", "BUSY x", "OOM x", "READONLY x", "MISCONF x", "MASTERDOWN x", "NOREPLICAS x",
        "NOMASTERLINK x", "CLUSTERDOWN x", "TRYAGAIN", "ERR max number of clients reached",
        "EXECABORT Transaction discarded because of: OOM command not allowed"}) {
    CHECK_MESSAGE(resp::ServerError(error).Is(Code::kRetry), error);
  }
  for (const char* error : {"BUSYKEY x", "BUSYGROUP x", "ERR OOM", "NOPERM x", "EXECABORT x", ""}) {
    CHECK_MESSAGE(resp::ServerError(error).Is(Code::kFailed), error);
  }
}

TEST_CASE("a master is found through the first sentinel that knows it") {
  const Peer ignorant(Script({"+PONG\r\n", "*-1\r\n"}));
  const Peer informed(Script({"+PONG\r\n", "*2\r\n$9\r\n127.0.0.1\r\n$4\r\n7000\r\n"}));
  const config::HostPort dead = Peer(Echo).address().tcp;
  config::Address address{.kind = config::Address::Kind::kSentinel,
                          .sentinels = {dead},
                          .master_name = "main",
                          .login = {.password = "the master's"}};
  Loop loop;
  CHECK(LocateMaster(loop, address).status().Is(Code::kRetry));
  address.sentinels = {ignorant.address().tcp, dead};
  CHECK(LocateMaster(loop, address).status().Is(Code::kFailed));
  address.sentinels.push_back(informed.address().tcp);
  const auto master = LocateMaster(loop, address);
  REQUIRE(master.ok());
  CHECK(master->ToString() == "127.0.0.1:7000");
  CHECK(master->login.password == "the master's");
}

}  // namespace
}  // namespace keyferry::net
