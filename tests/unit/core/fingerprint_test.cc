#include <doctest/doctest.h>

#include <set>

#include "core/base/text.h"
#include "core/values/value_commands.h"
#include "tests/unit/core/values_support.h"
#include "tests/unit/support/fake_network.h"

namespace keyferry::values::test {
namespace {

// Both ways of taking it must agree.
Fingerprint Take(Server& server, const std::string& key, const FieldRule& rule = {}) {
  const auto live = ReadFingerprint(server.caller(), key, server.version(), rule);
  REQUIRE_MESSAGE(live.ok(), live.status().message());
  const Fingerprint dumped = *FingerprintOf(Dumped(server, key).value(), rule);
  CHECK((*live == dumped));
  return dumped;
}

// Of key k after `lines`, which are separated by semicolons.
Fingerprint After(Server& server, std::string_view lines, const FieldRule& rule = {}) {
  INFO(std::string(lines));
  server.Line("DEL k");
  for (const std::string_view line : Split(lines, ';')) server.Line(line);
  return Take(server, "k", rule);
}

void CheckAllDiffer(Server& server, const Words& variants) {
  std::set<std::array<uint64_t, 2>> seen;
  for (const std::string& lines : variants) {
    CHECK_MESSAGE(seen.insert(After(server, lines).content).second, lines);
  }
}

std::string PayloadOf(uint8_t type, const std::string& raw) {
  std::string bulk;
  rdb::AppendPayloadBulk(bulk, type, raw, rdb::kNewestRedisVersion);
  return bulk.substr(bulk.find('\n') + 1, raw.size() + rdb::kPayloadOverheadBytes);
}

TEST_CASE("fingerprint: reading a server gives the same as its DUMP") {
  Server server("SOURCE");
  for (const std::string& key : Fill(server, server.version())) {
    INFO(key);
    Take(server, key);
  }
  CHECK_FALSE(ReadFingerprint(server.caller(), "absent", server.version(), {})->has_value());
}

TEST_CASE("fingerprint: any difference in type or content shows") {
  Server server("SOURCE");
  CheckAllDiffer(server, {"SET k a",         "SET k b",       "RPUSH k a",
                          "SADD k a",        "ZADD k 0 a",    "HSET k a a",
                          "RPUSH k a b",     "RPUSH k b a",   "RPUSH k ab",
                          "RPUSH k a a",     "SADD k a b",    "HMSET k a 1 b 2",
                          "HMSET k a 2 b 1", "HSET k ab c",   "HSET k a bc",
                          "HSET k c ab",     "ZADD k 0.1 a",  "ZADD k 0.10000000000000002 a",
                          "ZADD k 1 a 2 b",  "ZADD k 2 a 1 b"});
  if (server.version() < kStreamsSince) return;
  const std::string group = "XADD k 1-1 a b;XGROUP CREATE k g ";
  CheckAllDiffer(server, {"XADD k 1-1 a b", "XADD k 1-2 a b", "XADD k 1-1 b a",
                          "XADD k 1-1 a b;XSETID k 2-0", "XADD k 1-1 a b;XGROUP CREATE k h 0",
                          group + "0", group + "1-1", group + "0;XREADGROUP GROUP g c STREAMS k >",
                          group + "0;XREADGROUP GROUP g d STREAMS k >"});
}

TEST_CASE("fingerprint: encoding and what replication leaves behind do not show") {
  Server server("SOURCE");
  const std::string wide(100, 'x');
  CHECK(After(server, "SADD k 1 2") == After(server, "SADD k 2 1 " + wide + ";SREM k " + wide));
  CHECK(After(server, "HMSET k a 1 b 2") ==
        After(server, "HMSET k b 2 a 1 c " + wide + ";HDEL k c"));
  CHECK(After(server, "ZADD k 0 a") == After(server, "ZADD k 1 " + wide + " -0 a;ZREM k " + wide));
  if (server.version() < kStreamsSince) return;
  const std::string read = "XADD k 1-1 a b;XGROUP CREATE k g 0;XREADGROUP GROUP g c STREAMS k >";
  CHECK(After(server, read) ==
        After(server, read + ";XREADGROUP GROUP g c STREAMS k 0;XREADGROUP GROUP g d STREAMS k 0"));
}

TEST_CASE("fingerprint: field deadlines count as the rule says") {
  // HSET k a 1 b 2 as Redis 7.4 dumps it, with `ms` as the deadline of b.
  const auto hash = [](char ms, const FieldRule& rule) {
    const std::string bytes =
        PayloadOf(24, std::string{ms, 0, 0, 0, 0, 0, 0, 0, 2, 0} + "\1a\0011\1\1b\0012");
    return *FingerprintOf((*rdb::Payload::Open(bytes))->value(), rule);
  };
  Server server("SOURCE");
  CHECK(hash(5, {}).content == After(server, "HMSET k a 1 b 2").content);
  CHECK(hash(5, {}).field_deadlines != hash(6, {}).field_deadlines);
  CHECK(hash(5, [](Deadline stored) { return stored + Millis(1); }) == hash(6, {}));
  CHECK(hash(5, [](Deadline) { return std::nullopt; }) == After(server, "HSET k a 1"));
}

TEST_CASE("fingerprint: a module's value counts by its bytes") {
  // A module id, one number, and the end.
  const auto dump = [](char number) { return PayloadOf(7, {9, 2, number, 0}); };
  const Caller server = [&](resp::Args args) -> Result<Reply> {
    return keyferry::test::ReplyOf(keyferry::test::Bulk(args[0] == "TYPE" ? "AAAAAAAAA" : dump(1)));
  };
  const std::optional<Fingerprint> live = *ReadFingerprint(server, "k", {7, 0}, {});
  CHECK((live == *FingerprintOf((*rdb::Payload::Open(dump(1)))->value(), {})));
  CHECK((live != *FingerprintOf((*rdb::Payload::Open(dump(2)))->value(), {})));
}

TEST_CASE("fingerprint: a key that changes under the reader asks for a retry") {
  Server server("SOURCE");
  for (const std::string_view change : {"RPUSH k c", "DEL k", "SET k text"}) {
    After(server, "RPUSH k a b");
    const Caller meddling = [&](resp::Args args) {
      if (args[0] == "LRANGE") server.Line(change);
      return server.Call(args);
    };
    CHECK(ReadFingerprint(meddling, "k", server.version(), {}).status().Is(Code::kRetry));
  }
}

TEST_CASE("fingerprint: an element that SCAN repeats asks for a retry") {
  Server server("SOURCE");
  if (server.version() < kScanSince) return;
  After(server, "SADD k a b");
  const Caller repeating = [&](resp::Args args) -> Result<Reply> {
    if (args[0] != "SSCAN") return server.Call(args);
    return keyferry::test::ReplyOf("*2\r\n+0\r\n*3\r\n+a\r\n+b\r\n+a\r\n");
  };
  CHECK(ReadFingerprint(repeating, "k", server.version(), {}).status().Is(Code::kRetry));
}

}  // namespace
}  // namespace keyferry::values::test
