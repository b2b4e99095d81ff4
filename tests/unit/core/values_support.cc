#include "tests/unit/core/values_support.h"

#include <doctest/doctest.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <random>

#include "core/base/text.h"
#include "core/resp/server_error.h"
#include "core/values/value_commands.h"

namespace keyferry::values::test {
namespace {

// DEBUG must be allowed from 7.0 on, by a setting that older servers refuse.
constexpr const char* kStart = R"(
  "$0" --version | grep -q ' v=[2-6]\.' || debug='--enable-debug-command yes'
  exec "$0" --port 0 --dir "$1" --unixsocket "$1/socket" --logfile /dev/null $debug)";

const char* Program(const std::string& side) {
  for (const std::string& name : {"KEYFERRY_" + side + "_SERVER", std::string("KEYFERRY_SERVER")}) {
    const char* chosen = std::getenv(name.c_str());
    if (chosen != nullptr && *chosen != 0) return chosen;
  }
  return "redis-server";
}

class Filler {
 public:
  explicit Filler(Server& server) : server_(server) {}

  void Plain() {
    Add("SET", "string:empty", {""});
    Add("SET", "string:number", {"-12345"});
    Add("SET", "string:noise", {Noise(2 * kPieceBytes + 1)});
    Add("SET", "string:compressed", {std::string(3 * kPieceBytes, 'x')});
    Add("RPUSH", "list:small", {"b", "", "a", "a", "-70000", Noise(5000), Noise(17000)});
    Add("RPUSH", "list:large", Many(3000, 100));
    Add("SADD", "set:numbers", {"1", "-5000000000"});
    Add("SADD", "set:small", {"1", "a", ""});
    Add("SADD", "set:large", Many(3000, 8));
    Add("HMSET", "hash:small", {"a", "1", "2", ""});
    Add("HMSET", "hash:large", Many(3000, 200));
    Words scored = {"0.12345678901234566", "a", "1e-12", "b", "inf", "c", "-inf", "d", "3", "e"};
    Add("ZADD", "zset:small", scored);
    for (const std::string& member : Many(1500, 8)) {
      const double score = std::ldexp(static_cast<int32_t>(random_()) / 7.0, member[0] * 7);
      scored.insert(scored.end(), {fmt::format("{:.17g}", score), member});
    }
    Add("ZADD", "zset:large", scored);
  }

  void Streams() {
    Stream("stream:emptied", 3, {"XDEL @ 1-1 2-1 3-1"});
    Stream("stream:ahead", 2, {"XSETID @ 18446744073709551615-7", "XGROUP CREATE @ g 1-1"});
    Stream("stream:last", 1, {"XADD @ 18446744073709551615-18446744073709551615 a b a c"});
    Stream("stream:new", 0, {"XGROUP CREATE @ g $ MKSTREAM", "XREADGROUP GROUP g c STREAMS @ 0"});
    Stream("stream:trimmed", 6, Busy("XTRIM @ MAXLEN 3"));
    Stream("stream:drained", 6, Busy("XTRIM @ MAXLEN 0"));
    Stream("stream:holes", 6, Busy("XDEL @ 1-1 3-1 6-1"));
    Stream("stream:large", 300, Busy("XREADGROUP GROUP g bulk COUNT 250 STREAMS @ >"));
  }

  void FieldDeadlines() {
    for (const std::string key : {"expiring:small", "expiring:large"}) {
      Add("HMSET", key, key.ends_with("small") ? Many(2, 3) : Many(3000, 8));
      server_.Line("HSET " + key + " a 1 b 2");
      server_.Line("HPEXPIREAT " + key + " 4102444800123 FIELDS 1 a");
      server_.Line("HPEXPIREAT " + key + " 4102444900000 FIELDS 1 b");
    }
  }

  Words keys;

 private:
  static Words Busy(const std::string& last) {
    return {"XGROUP CREATE @ g 0",
            "XGROUP CREATE @ h 1-1",
            "XREADGROUP GROUP g zoe COUNT 3 STREAMS @ >",
            "XREADGROUP GROUP g al COUNT 1 STREAMS @ >",
            "XREADGROUP GROUP g quiet STREAMS @ 0",
            "XREADGROUP GROUP h al COUNT 5 STREAMS @ >",
            "XCLAIM @ g al 0 2-1 TIME 1234567 RETRYCOUNT 9",
            "XACK @ h 4-1",
            last};
  }

  void Stream(const std::string& key, int entries, const Words& lines) {
    keys.push_back(key);
    for (int n = 1; n <= entries; ++n) {
      server_.Do({"XADD", key, fmt::format("{}-1", n), n % 3 == 0 ? "other" : "f", Noise(n % 9)});
    }
    for (std::string line : lines) server_.Line(line.replace(line.find('@'), 1, key));
  }

  void Add(const std::string& command, const std::string& key, Words words) {
    keys.push_back(key);
    words.insert(words.begin(), {command, key});
    server_.Do(words);
  }

  std::string Noise(size_t size) {
    std::string bytes(size, 0);
    for (char& byte : bytes) byte = static_cast<char>(random_());
    return bytes;
  }

  Words Many(size_t count, size_t size) {
    Words words(count);
    for (std::string& word : words) word = Noise(size);
    return words;
  }

  Server& server_;
  std::mt19937 random_{5};
};

}  // namespace

Server::Server(const std::string& side) : folder_("/tmp/keyferry-XXXXXX") {
  REQUIRE(mkdtemp(folder_.data()) != nullptr);
  const char* program = Program(side);
  pid_ = fork();
  REQUIRE(pid_ >= 0);
  if (pid_ == 0) {
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    execl("/bin/sh", "sh", "-c", kStart, program, folder_.c_str(), nullptr);
    _exit(1);
  }
  const config::Address address{.kind = config::Address::Kind::kUnix, .path = folder_ + "/socket"};
  for (const SteadyTime start = SteadyNow(); client_ == nullptr;) {
    auto client = Node::Open(loop_, address, std::chrono::seconds(30));
    if (client.ok()) client_ = std::move(*client);
    REQUIRE_MESSAGE(Since(start) < std::chrono::seconds(30), client.status().message());
    loop_.Sleep(Millis(2)).Ignore();
  }
  version_ = resp::Info(Line("INFO").text()).version();
}

Server::~Server() {
  kill(pid_, SIGKILL);
  waitpid(pid_, nullptr, 0);
  unlink((folder_ + "/socket").c_str());
  rmdir(folder_.c_str());
}

Result<Reply> Server::Call(resp::Args args) {
  client_->Queue(args);
  Result<Reply> reply = client_->Read();
  if (reply.ok() && reply->is_error()) return resp::ServerError(reply->text()).In(args[0]);
  return reply;
}

Caller Server::caller() {
  return [this](resp::Args args) { return Call(args); };
}

Reply Server::Do(const Words& words) {
  const Result<Reply> reply = Call(std::vector<std::string_view>(words.begin(), words.end()));
  REQUIRE_MESSAGE(reply.ok(), reply.status().message());
  return *reply;
}

Reply Server::Line(std::string_view line) {
  const std::vector<std::string_view> words = Split(line, ' ');
  return Do({words.begin(), words.end()});
}

Words Fill(Server& server, resp::Version version) {
  Filler filler(server);
  filler.Plain();
  if (version >= kStreamsSince) filler.Streams();
  if (HasFieldDeadlines(version)) filler.FieldDeadlines();
  return filler.keys;
}

Dumped::Dumped(Server& server, const std::string& key) : bytes_(server.Do({"DUMP", key}).text()) {
  auto payload = rdb::Payload::Open(bytes_);
  REQUIRE_MESSAGE(payload.ok(), payload.status().message());
  payload_ = std::move(*payload);
}

Status ServerSink::Send(resp::Args args) {
  size_t bytes = 0;
  for (const std::string_view arg : args) bytes += arg.size();
  largest_command = std::max(largest_command, bytes);
  return server_.Call(args).status();
}

Status ServerSink::ExpireField(std::string_view field, Deadline deadline) {
  const std::string ms = std::to_string(ToUnixMs(deadline));
  CHECK(server_.Do({"HPEXPIREAT", key_, ms, "FIELDS", "1", std::string(field)})[0].integer() == 1);
  return {};
}

}  // namespace keyferry::values::test
