#include <doctest/doctest.h>

#include <algorithm>
#include <map>

#include "core/base/text.h"
#include "core/rdb/reader.h"
#include "core/values/value_commands.h"
#include "tests/unit/core/values_support.h"

namespace keyferry::values::test {
namespace {

// Leaves out each name in `ignored` and the value after it.
std::string Show(const Reply& reply, const Words& ignored = {}) {
  if (reply.type() == Reply::Type::kInteger) return std::to_string(reply.integer());
  if (reply.size() == 0) return Printable(reply.text());
  std::string text = "[";
  for (size_t i = 0; i < reply.size(); ++i) {
    if (std::ranges::count(ignored, reply[i].text()) > 0) {
      ++i;
    } else {
      text += Show(reply[i], ignored) + " ";
    }
  }
  return text + "]";
}

// All that both a server of this version and one of `oldest` can say about a stream.
std::string ShowStream(Server& server, const std::string& key, resp::Version oldest) {
  Words ignored = {"radix-tree-keys", "radix-tree-nodes", "seen-time", "active-time", "idle",
                   "inactive"};
  if (oldest < kStreamCountersSince) {
    ignored.insert(ignored.end(), {"max-deleted-entry-id", "entries-added", "entries-read", "lag",
                                   "recorded-first-entry-id"});
  }
  if (oldest >= resp::Version{6, 0}) {
    return Show(server.Line("XINFO STREAM " + key + " FULL COUNT 0"), ignored);
  }
  const Reply info = server.Line("XINFO STREAM " + key);
  std::string text =
      Show(info.Field("last-generated-id")) + Show(server.Line("XRANGE " + key + " - +"));
  for (const Reply& group : server.Line("XINFO GROUPS " + key)) {
    const std::string both = key + " " + Show(group[1]);
    text += Show(group, ignored) + Show(server.Line("XINFO CONSUMERS " + both), ignored);
    for (const Reply& row : server.Line("XPENDING " + both + " - + 1000")) {
      text += Show(row[0]) + Show(row[1]) + Show(row[3]);
    }
  }
  return text;
}

std::map<std::string, std::string> Members(Server& server, const std::string& key) {
  const std::string type(server.Do({"TYPE", key}).text());
  std::map<std::string, std::string> members;
  if (type == "string") return {{type, std::string(server.Do({"GET", key}).text())}};
  if (type == "list") return {{type, Show(server.Line("LRANGE " + key + " 0 -1"))}};
  if (type == "set") {
    for (const Reply& member : server.Do({"SMEMBERS", key}))
      members[std::string(member.text())] = type;
    return members;
  }
  const Reply all =
      server.Line(type == "hash" ? "HGETALL " + key : "ZRANGE " + key + " 0 -1 WITHSCORES");
  for (size_t i = 0; i < all.size(); i += 2) {
    const std::string text(all[i + 1].text());
    members[std::string(all[i].text())] =
        type == "hash" ? text : fmt::format("{:a}", std::stod(text));
  }
  return members;
}

TEST_CASE("rebuild: every kind of value arrives exactly, in bounded commands") {
  Server source("SOURCE");
  Server target("TARGET");
  const resp::Version oldest = std::min(source.version(), target.version());
  for (const std::string& key : Fill(source, oldest)) {
    INFO(key);
    ServerSink sink(target, key);
    const Status rebuilt = Rebuild(Dumped(source, key).value(), key, target.version(), sink);
    REQUIRE_MESSAGE(rebuilt.ok(), rebuilt.message());
    CHECK(sink.largest_command <= kPieceBytes + 100);
    // Digests of scores differ between versions.
    if (source.version() == target.version() && oldest >= resp::Version{5, 0}) {
      const Words digest = {"DEBUG", "DIGEST-VALUE", key};
      CHECK(Show(target.Do(digest)) == Show(source.Do(digest)));
    }
    if (key.starts_with("stream")) {
      CHECK(ShowStream(target, key, oldest) == ShowStream(source, key, oldest));
    } else {
      CHECK((Members(target, key) == Members(source, key)));
    }
    if (key.starts_with("expiring")) {
      CHECK(Show(target.Line("HPEXPIRETIME " + key + " FIELDS 2 a b")) ==
            "[4102444800123 4102444900000 ]");
    }
    CHECK(*FingerprintOf(Dumped(target, key).value(), {}) ==
          *FingerprintOf(Dumped(source, key).value(), {}));
  }
}

TEST_CASE("rebuild: a string longer than the target's proto-max-bulk-len arrives") {
  constexpr uint64_t kMaxBulk = 1 << 20;
  Server source("SOURCE");
  Server target("TARGET");
  target.Line("CONFIG SET proto-max-bulk-len " + std::to_string(kMaxBulk));
  for (uint64_t at = 0; at < 20 * kMaxBulk; at += 99'991) {
    source.Do({"SETRANGE", "k", std::to_string(at), std::to_string(at)});
  }
  ServerSink sink(target, "k");
  REQUIRE(Rebuild(Dumped(source, "k").value(), "k", target.version(), sink, kMaxBulk).ok());
  CHECK((target.Line("GET k").text() == source.Line("GET k").text()));
}

using Names = std::map<std::string, std::string>;

Names BeyondVersionIn(const std::string& sample, resp::Version server) {
  auto file = io::RealFileSystem().Open(KEYFERRY_SOURCE_DIR "/tests/data/rdb/" + sample + ".rdb",
                                        io::OpenMode::kRead);
  REQUIRE(file.ok());
  rdb::Reader reader(**file);
  Names found;
  for (const rdb::Record* at = nullptr; (at = *reader.Next())->type != rdb::Record::Type::kEnd;) {
    if (at->type != rdb::Record::Type::kKey) continue;
    const std::string_view what = *BeyondVersion(reader.value(), server);
    if (!what.empty()) found[std::string(at->name)] = what;
  }
  return found;
}

TEST_CASE("rebuild: what an older target cannot hold is named") {
  const std::string fields = "has hash fields with deadlines";
  CHECK(BeyondVersionIn("valkey-9.1", {4, 0}) == Names{{"expiring:long", fields},
                                                       {"expiring:small", fields},
                                                       {"stream", "is a stream"},
                                                       {"stream:empty", "is a stream"}});
  CHECK(BeyondVersionIn("valkey-9.1", {7, 4}).empty());
  CHECK(BeyondVersionIn("redis-8.8", {7, 4}) ==
        Names{{"array", "is an array"},
              {"array:ring", "is an array"},
              {"stream", "has stream entries that XNACK has released"},
              {"stream:idempotent", "has stream entries that XADD IDMP remembers"}});
  CHECK(BeyondVersionIn("redis-8.8", {8, 8}).empty());
}

}  // namespace
}  // namespace keyferry::values::test
