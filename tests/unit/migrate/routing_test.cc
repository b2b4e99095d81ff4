#include <doctest/doctest.h>

#include "core/client/topology.h"
#include "core/keys/selection.h"
#include "migrate/reconcile/watch/source_watch.h"

namespace keyferry::migrate {
namespace {

SlotSet Slots(std::string_view text) { return ParseSlots(text).value(); }

TEST_CASE("a key's slot is the one that CLUSTER KEYSLOT gives") {
  CHECK(Index(SlotOf("123456789")) == 0x31c3);
  CHECK(Index(SlotOf("foo")) == 12182);
  CHECK(Index(SlotOf("")) == 0);
  CHECK(SlotOf("a{foo}b{c}") == SlotOf("foo"));
  CHECK(SlotOf("{}{foo}") != SlotOf("foo"));
  CHECK(SlotOf("x{{foo}}") == SlotOf("{foo"));
  for (const int slot : {0, 1, 8191, 16383}) {
    CHECK(SlotOf("k{" + TagFor(static_cast<Slot>(slot)) + "}") == static_cast<Slot>(slot));
  }
}

TEST_CASE("slot lists are read back as written") {
  for (const char* text : {"", "0", "0-16383", "1-2,4,16383"})
    CHECK(FormatSlots(Slots(text)) == text);
  CHECK(Slots("10-12").count() == 3);
  for (const char* text : {"16384", "5-4", "1-2-3", "a", "1,,2", "-1"})
    CHECK_FALSE(ParseSlots(text));
}

TEST_CASE("globs match as in KEYS") {
  CHECK(MatchesGlob("user:*", "user:"));
  CHECK(MatchesGlob("*:?", "a:b:c"));
  CHECK(MatchesGlob("h[a-e]llo", "hello"));
  CHECK(MatchesGlob("h[e-a]llo", "hallo"));
  CHECK(MatchesGlob("h[^e]llo", "hallo"));
  CHECK(MatchesGlob("a\\*", "a*"));
  CHECK(MatchesGlob("[\\]]", "]"));
  CHECK_FALSE(MatchesGlob("h[^e]llo", "hello"));
  CHECK_FALSE(MatchesGlob("a\\*", "ab"));
  CHECK_FALSE(MatchesGlob("a?", "a"));
  CHECK_FALSE(MatchesGlob("a[", "ab"));
  CHECK_FALSE(MatchesGlob("*a*a*a*a*a*a*a*a*a*a*a*a*b", std::string(2000, 'a')));
}

TEST_CASE("databases are mapped, merged and left out") {
  const Selection selection({.exclude_dbs = {2}, .db_map = {{1, 0}, {3, 4}}});
  CHECK(selection.TargetDb(1) == 0);
  CHECK_FALSE(selection.TargetDb(2));
  CHECK(selection.SourceDbs(0) == std::vector<Db>{1, 0});
  CHECK(selection.SourceDbs(1).empty());
  CHECK(selection.SourceDbs(2).empty());
}

TEST_CASE("a promoted replica's claim beats its old master's") {
  const auto lines = ParseClusterNodes(
      "old 10.0.0.1:1@2 myself,master - 0 0 1 connected 0-99 [7->-other]\n"
      "new 10.0.0.2:1@2,host master - 0 0 5 connected 0-99\n"
      "other ::1:3@4 master - 0 0 2 connected 100-16383\n"
      "up 10.0.0.4:1@2 slave other 0 0 2 connected\n"
      "down 10.0.0.5:1@2 slave,fail other 0 0 2 disconnected\n",
      {"asked", 1});
  REQUIRE(lines.ok());
  const Topology topology = JoinViews(*lines, {});
  REQUIRE(topology.shards.size() == 2);
  CHECK(topology.shards[0].id == "new");
  CHECK(topology.shards[1].master.ToString() == "[::1]:3");
  CHECK(topology.shards[1].replicas.size() == 1);
  CHECK(FormatSlots(topology.moving) == "7");
}

TEST_CASE("a redirection leads to a known node by its usual address") {
  auto nodes = ParseClusterNodes(
      "a 10.0.0.1:7000@1,a.test myself,master - 0 0 1 connected 0-99\n"
      "b 10.0.0.2:7000@1,b.test master - 0 0 2 connected 100-199\n"
      "c fd00::3:7001@1,,shard-id=x master - 0 0 3 connected\n"
      "d :0@0 master,noaddr - 0 0 4 disconnected\n",
      {});
  REQUIRE(nodes.ok());
  const auto leads_to = [&](std::string_view error) {
    return FindRedirected(error, {"from", 1}, *nodes).value_or(config::HostPort()).ToString();
  };
  CHECK(leads_to("MOVED 1 b.test:7000") == "10.0.0.2:7000");
  CHECK(leads_to("ASK 1 fd00::3:7001") == "[fd00::3]:7001");
  CHECK(leads_to("ASK 1 ?:7001") == "[fd00::3]:7001");
  CHECK(leads_to("MOVED 1 :7001") == "[fd00::3]:7001");
  CHECK(leads_to("MOVED 1 :7000") == "from:7000");
  CHECK(leads_to("MOVED 1 new.test:7000") == "new.test:7000");
  CHECK_FALSE(FindRedirected("MOVED 1", {}, *nodes));
  UseHostnames(*nodes);
  CHECK(leads_to("MOVED 1 10.0.0.2:7000") == "b.test:7000");
}

TEST_CASE("a line of CLUSTER NODES that makes no sense is an error") {
  for (const char* line : {"x", "id nowhere master - 0 0 1 connected",
                           "id h:1 master - 0 0 1 connected 99999", "id h:1 master - 0 0 1 up ["}) {
    CHECK(ParseClusterNodes(line, {}).status().Is(Code::kFailed));
  }
}

TEST_CASE("a shard keeps its pipeline through a failover, and a new one gets its own") {
  const std::vector<ShardRecord> records = {{.node_id = "a", .slots = Slots("0-99")},
                                            {.node_id = "b", .slots = Slots("100-199")},
                                            {.source = 1, .node_id = "c", .slots = Slots("0-199")}};
  const auto matches = MatchShards(records, 0,
                                   {{.id = "joined", .slots = Slots("0-49")},
                                    {.id = "a", .slots = Slots("50-99")},
                                    {.id = "promoted", .slots = Slots("100-199")}});
  CHECK(matches == std::vector<std::optional<size_t>>{std::nullopt, 0, 1});
}

}  // namespace
}  // namespace keyferry::migrate
