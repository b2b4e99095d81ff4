// A gateway's session and its parts, without sockets.
#include <doctest/doctest.h>
#include <fmt/format.h>

#include <random>

#include "core/resp/script_hash.h"
#include "proxy/gateway/announce.h"
#include "proxy/gateway/node_ports.h"
#include "proxy/gateway/session/session.h"

namespace keyferry::gateway {
namespace {

class SessionRig final : Session::Announcer {
 public:
  explicit SessionRig(unsigned seed) : random_(seed) { session.Attach("old"); }

  // The bytes come in random pieces.
  void Feed(size_t (Session::*take)(std::string_view), std::string_view bytes) {
    std::string waiting;
    while (!bytes.empty()) {
      const size_t size = std::min<size_t>(1 + random_() % 9, bytes.size());
      waiting.append(bytes.substr(0, size));
      bytes.remove_prefix(size);
      waiting.erase(0, (session.*take)(waiting));
    }
    CHECK(waiting.empty());
  }

  Commons commons;
  Session session{commons, *this, 0};

 private:
  void Announce(Verb, std::string&) override {}

  std::mt19937 random_;
};

TEST_CASE(
    "bytes pass unchanged however they are cut, and a session is quiet after the last reply") {
  const std::string commands =
      "*2\r\n$5\r\nHELLO\r\n$1\r\n3\r\nSUBSCRIBE a 'b c'\r\n\r\nMULTI\r\nSELECT 1\r\nGET "
      "k\r\nEXEC\r\n"
      "*2\r\n$3\r\nGET\r\n$4\r\n\r\n\r\n\r\n";
  const std::string replies =
      "%1\r\n$2\r\nid\r\n:7\r\n>3\r\n$9\r\nsubscribe\r\n$1\r\na\r\n:1\r\n"
      ">3\r\n$9\r\nsubscribe\r\n$3\r\nb c\r\n:2\r\n+OK\r\n+QUEUED\r\n+QUEUED\r\n"
      ">3\r\n$7\r\nmessage\r\n$1\r\na\r\n$0\r\n\r\n*2\r\n+OK\r\n|1\r\n+a\r\n,1.5\r\n~1\r\n#t\r\n";
  for (unsigned seed = 0; seed < 50; ++seed) {
    SessionRig rig(seed);
    rig.Feed(&Session::FromClient, commands);
    rig.Feed(&Session::FromServer, replies);
    CHECK_FALSE(rig.session.quiet());
    rig.Feed(&Session::FromServer, "_\r\n");
    CHECK(rig.session.quiet());
    CHECK(rig.commons.to_client == replies + "_\r\n");
    CHECK(rig.commons.to_server.size() == commands.size() - 2);

    rig.commons.to_server.clear();
    rig.session.Detach();
    rig.session.Attach("new");
    CHECK(rig.session.FromClient("PING\r\n") == 0);
    CHECK(rig.commons.to_server ==
          "*2\r\n$5\r\nHELLO\r\n$1\r\n3\r\n*2\r\n$6\r\nSELECT\r\n$1\r\n1\r\n*2\r\n$6\r\nCLIENT\r\n$"
          "2\r\nID\r\n");
  }
}

TEST_CASE("a timeout is shortened, but never to one that waits for ever") {
  const auto shortened = [](std::string_view line, bool whole_seconds = false) {
    Words command = SplitInline(line).value_or(Words());
    ShortenTimeout(command, Millis(1500), whole_seconds);
    return fmt::format("{}", fmt::join(command, " "));
  };
  CHECK(shortened("BLPOP 1 2") == "BLPOP 1 0.500");
  CHECK(shortened("BLPOP 1 1") == "BLPOP 1 0.002");
  CHECK(shortened("BLPOP 1 1", true) == "BLPOP 1 1");
  CHECK(shortened("BLPOP 1 0") == "BLPOP 1 0");
  CHECK(shortened("bzmpop 4 1 k MIN") == "bzmpop 2.500 1 k MIN");
  CHECK(shortened("WAIT 1 1000") == "WAIT 1 1");
  CHECK(shortened("XREADGROUP GROUP block 9 BLOCK 2000 STREAMS k >") ==
        "XREADGROUP GROUP block 9 BLOCK 500 STREAMS k >");
}

TEST_CASE("a cursor from before a switch starts over, and a wide one passes") {
  ScanCursors cursors;
  const std::string told = cursors.ForClient("17");
  CHECK(cursors.ForServer(told) == "17");
  CHECK(cursors.ForServer("17") == "17");
  cursors.SetSwitches(1);
  CHECK(cursors.ForServer(told) == "0");
  CHECK(cursors.ForClient(told) == told);
  CHECK(cursors.ForServer(told) == told);
}

TEST_CASE("the script that was used longest ago is forgotten first") {
  ScriptBook book;
  for (size_t number = 0; number <= ScriptBook::kMostScripts; ++number) {
    book.Note(std::to_string(number), "old", true);
    CHECK(book.Knows("0", "old"));
  }
  CHECK(book.MissingOn("old", resp::ScriptHash("0")) == nullptr);
  book.NoteSwitch();
  CHECK(book.MissingOn("new", resp::ScriptHash("0")) != nullptr);
  CHECK(book.MissingOn("new", resp::ScriptHash("1")) == nullptr);
}

TEST_CASE("a port goes to the node with most of its slots, and a replica's to a replica") {
  int opened = 0;
  NodePorts ports([&] { return ++opened <= 4; });
  ports.Turn({{"a:1", "", "0-99"}, {"a:2", "", "100-199"}, {"a:3", "", "0-99", false}});
  ports.Turn({{"b:3", "", "0-119", false}, {"b:2", "", "120-199"}, {"b:1", "10.0.0.1", "0-119"}});
  for (const uint16_t port : {1, 2, 3}) CHECK(ports.PortOf({{"b", port}}) == port);
  CHECK(ports.PortOf({{"10.0.0.1", 1}}) == 1);
  CHECK(ports.PortOf({{"new", 1}}) == 4);
  CHECK(ports.PortOf({{"one too many", 1}}) == NodePorts::kEntry);
  ports.Turn({{"a:1", "", "0-199"}});
  CHECK(ports.NodesAt(2) == std::vector<config::HostPort>{{"a", 1}});
}

TEST_CASE("no name of a node is left in a reply") {
  const auto rewritten = [](Verb verb, std::string reply) {
    const auto by_port = [](const std::vector<config::HostPort>& names) {
      return config::HostPort{"::1", static_cast<uint16_t>(names.front().port + 1)};
    };
    RewriteAddresses(verb, false, by_port, reply);
    return reply;
  };
  CHECK(rewritten(Verb::kPlain, "-ASK 5 :70\r\n") == "-ASK 5 ::1:71\r\n");
  CHECK(rewritten(Verb::kPlain, "-ERR 5 a:70\r\n") == "-ERR 5 a:70\r\n");
  CHECK(rewritten(Verb::kClusterNodes, "$36\r\ni a:70@80,name master\nj :0@0 noaddr\n\r\n") ==
        "$33\r\ni ::1:71@80 master\nj :0@0 noaddr\n\r\n");
  CHECK(rewritten(
            Verb::kClusterSlots,
            "*1\r\n*3\r\n:0\r\n:5\r\n*4\r\n_\r\n:70\r\n$1\r\ni\r\n%1\r\n$2\r\nip\r\n$1\r\na\r\n") ==
        "*1\r\n*3\r\n:0\r\n:5\r\n*4\r\n$3\r\n::1\r\n:71\r\n$1\r\ni\r\n%0\r\n");
}

}  // namespace
}  // namespace keyferry::gateway
