#include "migrate/apply/journal/ownership.h"

#include <doctest/doctest.h>

#include "migrate/apply/claims/claim.h"
#include "migrate/apply/journal/inventory.h"
#include "migrate/report/readiness.h"
#include "migrate/translate/lua.h"
#include "tests/unit/support/fake_file_system.h"

namespace keyferry::migrate {
namespace {

Claim ClaimOf(const std::string& from, const std::string& to,
              config::SelectionOptions selection = {}) {
  return {.id = from + to, .sources = {from}, .targets = {to}, .selection = std::move(selection)};
}

bool MayJoin(Claim ours, const std::vector<Claim>& others) {
  ours.Link(others);
  return std::ranges::all_of(
      others, [&](const Claim& other) { return CheckNoSecondPath(ours, other).ok(); });
}

TEST_CASE("a claim is a valid client name, and is read back whatever its filters hold") {
  const Claim claim = ClaimOf("a", "b", {.include_keys = {"x y;z=%\n\xff*"}, .key_prefix = "eu:"});
  const std::string name = claim.Encode();
  CHECK(std::ranges::all_of(name, [](char c) { return c > ' ' && c <= '~'; }));
  const auto read =
      ClaimsIn("id=1 name=other idle=0\nid=2 name=" + name + ";later=field age=3 idle=2\n");
  REQUIRE(read.size() == 1);
  CHECK(read[0].Encode() == name);
  CHECK(read[0].selection.include_keys == claim.selection.include_keys);
  CHECK(read[0].idle == std::chrono::seconds(2));
}

TEST_CASE("a ring or a second path is refused, and a chain or a fork is not") {
  CHECK_FALSE(MayJoin(ClaimOf("b", "a"), {ClaimOf("a", "b")}));
  CHECK_FALSE(MayJoin(ClaimOf("a", "b"), {ClaimOf("a", "b")}));
  CHECK_FALSE(MayJoin(ClaimOf("c", "a"), {ClaimOf("a", "b"), ClaimOf("b", "c")}));
  Claim onward = ClaimOf("b", "c");
  onward.Link({ClaimOf("a", "b")});
  CHECK_FALSE(MayJoin(ClaimOf("a", "c"), {ClaimOf("a", "b"), onward}));
  CHECK(MayJoin(ClaimOf("b", "c"), {ClaimOf("a", "b")}));
  CHECK(MayJoin(ClaimOf("a", "c"), {ClaimOf("a", "b")}));
  CHECK(MayJoin(ClaimOf("c", "b"), {ClaimOf("a", "b")}));
}

TEST_CASE("two migrations between the same servers must be sure to carry different keys") {
  const auto apart = [](config::SelectionOptions ours, config::SelectionOptions theirs) {
    return MayJoin(ClaimOf("a", "b", std::move(ours)), {ClaimOf("a", "b", std::move(theirs))});
  };
  CHECK(apart({.include_keys = {"user:*"}}, {.include_keys = {"job:*"}}));
  CHECK(apart({.include_keys = {"user:*"}}, {.exclude_keys = {"user:*"}}));
  CHECK(apart({.slots = {{0, 99}}}, {.slots = {{100, 200}}}));
  CHECK(apart({.key_prefix = "eu:"}, {}));
  CHECK_FALSE(apart({.include_keys = {"user:*"}}, {.include_keys = {"*:1"}}));
  CHECK_FALSE(apart({.slots = {{0, 100}}}, {.slots = {{100, 200}}}));
}

TEST_CASE("a key is ours by its place only where nobody else has keys") {
  test::FakeFileSystem files;
  REQUIRE(files.MakeDirs("data").ok());
  DataFolder folder(files, "data");
  const Selection selection({.exclude_keys = {"cache:*"}});
  Ownership ownership(folder, selection, false);
  REQUIRE(ownership.UseDb(0).ok());
  const auto owner = [&](Db db, std::string_view key) {
    return *ownership.OwnerOf(db, key, Ownership::Cause::kOperator);
  };
  CHECK(owner(0, "k") == Owner::kUs);
  CHECK(*ownership.OwnerOf(0, "k") == Owner::kByName);
  CHECK(owner(3, "k") == Owner::kByName);
  CHECK(owner(0, "cache:k") == Owner::kOthers);
  CHECK(owner(0, "__keyferry__other_0") == Owner::kOthers);
  REQUIRE(ownership.NoteNeighbour().ok());
  CHECK(owner(0, "k") == Owner::kByName);
}

TEST_CASE("either copy of the folder's record stands in for the other") {
  for (const std::string name : {"data/migration.json", "data/migration.twin"}) {
    for (const std::string harm : {"deleted", "damaged", "older"}) {
      CAPTURE(name);
      CAPTURE(harm);
      test::FakeFileSystem files;
      REQUIRE(files.MakeDirs("data").ok());
      DataFolder before(files, "data");
      REQUIRE(before.Update([](FolderRecord& record) { record.id = "old"; }).ok());
      const std::string older = *files.ReadWhole(name, 1 << 20);
      REQUIRE(before.Update([](FolderRecord& record) { record.id = "new"; }).ok());
      std::string damaged = *files.ReadWhole(name, 1 << 20);
      damaged[damaged.find("\"new\"") + 1] = 'f';
      REQUIRE((harm == "deleted" ? files.Remove(name)
                                 : files.Replace(name, harm == "older" ? older : damaged))
                  .ok());

      DataFolder after(files, "data");
      REQUIRE(after.Load().ok());
      CHECK(after.record().id == "new");
      CHECK(*after.Mend() == name);
    }
  }
}

TEST_CASE("an inventory with any byte changed is no inventory") {
  test::FakeFileSystem files;
  REQUIRE(files.MakeDirs("data").ok());
  const Inventory::Entry entry{7, 3, {Epoch{9}, Offset(1234)}};
  REQUIRE(Inventory::Open(files, "data/inventory")->Write(entry).ok());
  CHECK(Inventory::Open(files, "data/inventory")->last() == entry);
  const std::string whole = *files.ReadWhole("data/inventory", 100);
  for (size_t i = 0; i < whole.size(); ++i) {
    std::string changed = whole;
    changed[i] ^= 1;
    REQUIRE(files.Replace("data/inventory", changed).ok());
    CHECK_FALSE(Inventory::Open(files, "data/inventory")->last());
  }
}

TEST_CASE("a script keeps to its keys only if every call can be followed") {
  for (const char* script :
       {"return redis.call('INCR', KEYS[1])", "local k = KEYS[1] redis.pcall(\"set\", k, ARGV[1])",
        "-- redis.call('flushall')\nredis.call('del', unpack(KEYS))"}) {
    CAPTURE(script);
    CHECK(ReadLua(script).keeps_to_its_keys);
  }
  for (const char* script :
       {"redis.call('flushall')", "redis.call('del', ARGV[1])", "redis.call(ARGV[1], KEYS[1])",
        "redis.call('del', KEYS[1] .. ':x')", "local r = redis r.call('del', 'x')",
        "local k = KEYS[1] k = 'x' redis.call('del', k)",
        "KEYS[1] = 'x' redis.call('del', KEYS[1])", "redis.call('select', 1)",
        "redis.call('del', KEYS[1], 'x')", "redis.call('del', [[", "redis."}) {
    CAPTURE(script);
    CHECK_FALSE(ReadLua(script).keeps_to_its_keys);
  }
}

TEST_CASE("a script may differ if it computes, draws lots or relies on an order") {
  CHECK_FALSE(ReadLua("redis.call('lrange', KEYS[1], 0, -1)").may_differ);
  for (const char* script : {"return 0.1", "return math.random(9)", "return ARGV[1] - 1",
                             "return redis.call('SMEMBERS', KEYS[1])[1]"}) {
    CAPTURE(script);
    CHECK(ReadLua(script).may_differ);
  }
}

TEST_CASE("only a copy that is in sync, whole and not known to differ is safe to cut over to") {
  const auto judge = [](const std::function<void(Report&)>& change) {
    Report report{.state = State::kInSync, .target = "t", .lag = Millis(0), .shards = {{}}};
    change(report);
    return JudgeReadiness(report);
  };
  CHECK(judge([](Report&) {}).safe());
  CHECK_FALSE(judge([](Report& r) { r.lag.reset(); }).safe());
  CHECK_FALSE(judge([](Report& r) { r.state = State::kCatchingUp; }).safe());

  const Readiness differs = judge([](Report& r) { r.known_difference = "it differs"; });
  CHECK(differs.Refusal(false).message().starts_with("it differs"));
  CHECK(differs.Refusal(true).ok());
  CHECK_FALSE(judge([](Report& r) { r.shards[0].source_reset = {9, 0}; }).Refusal(true).ok());

  const Readiness share = judge([](Report& r) { r.slots_left_out = "5-9"; });
  CHECK((share.safe() && share.reason.find("5-9") != std::string::npos));
  CHECK_FALSE(
      judge([](Report& r) { r.slots_left_out = "5-9", r.merged = true; }).Refusal(false).ok());
}

}  // namespace
}  // namespace keyferry::migrate
