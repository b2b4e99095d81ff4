// Dumps that real servers wrote, compared with what real servers say is in them.
#include <doctest/doctest.h>

#include <cstdlib>
#include <set>

#include "tests/unit/core/rdb_support.h"

namespace keyferry::rdb::test {
namespace {

using nlohmann::json;

constexpr size_t kFileLimit = 1 << 20;
constexpr std::array kSamples = {"redis-2.6", "redis-3.2",  "redis-4.0", "redis-5.0",
                                 "redis-6.2", "redis-7.0",  "redis-7.4", "redis-8.6",
                                 "redis-8.8", "valkey-8.0", "valkey-9.1"};

std::string Load(const std::string& path) {
  const Result<std::string> bytes = io::RealFileSystem().ReadWhole(path, kFileLimit);
  REQUIRE_MESSAGE(bytes.ok(), bytes.status().message());
  return *bytes;
}

std::string Sample(const std::string& name, const std::string& suffix = ".rdb") {
  return Load(KEYFERRY_SOURCE_DIR "/tests/data/rdb/" + name + suffix);
}

void CheckKey(json key, json& found) {
  if (key["type"] == "zset") {
    for (json& score : key["value"]) score = std::strtod(score.get<std::string>().c_str(), nullptr);
  }
  const std::string name = key["db"].dump() + ":" + key["key"].get<std::string>();
  CHECK(found[name] == key);
  found.erase(name);
}

void CheckDump(const std::string& bytes, const json& expected) {
  for (const size_t step : {SIZE_MAX, size_t{1}}) {
    SteppedSource source(bytes, step);
    Result<json> dump = DescribeDump(source);
    REQUIRE_MESSAGE(dump.ok(), dump.status().message());
    json& keys = (*dump)["keys"];
    for (const json& key : expected["keys"]) CheckKey(key, keys);
    CHECK(keys.size() == expected["expired_keys"].get<size_t>());
    for (const json& key : keys) CHECK(key["deadline_ms"] > 0);
    json& libraries = (*dump)["function_libraries"];
    std::sort(libraries.begin(), libraries.end());
    CHECK(libraries == expected["function_libraries"]);
    // On a source that still grows, such a read would wait for ever.
    CHECK_FALSE(source.asked_past_end);
  }
}

void CheckUnloadable(const std::string& name, const std::string& bytes) {
  SteppedSource source(bytes);
  const Result<json> dump = DescribeDump(source);
  const std::string& message = dump.status().message();
  if (name == "future_v19.rdb") {
    CHECK(message.find("version 99") != std::string::npos);
  } else if (name == "invalid_chksum_v8.rdb") {
    CHECK(message.find("checksum") != std::string::npos);
  } else {
    REQUIRE_MESSAGE(dump.ok(), message);
    CHECK_FALSE((*dump)["modules"].empty());
    if (name == "module.rdb") CHECK((*dump)["modules"][0] == "test__rdb");
  }
}

Status SkipAll(std::string bytes) {
  SteppedSource source(std::move(bytes));
  Reader reader(source);
  while (true) {
    KF_ASSIGN(const Record* record, reader.Next());
    if (record->type == Record::Type::kEnd) return {};
  }
}

Status DecodeAll(std::string bytes) {
  SteppedSource source(std::move(bytes));
  Reader reader(source);
  Visitor visitor;
  while (true) {
    KF_ASSIGN(const Record* record, reader.Next());
    if (record->type == Record::Type::kEnd) return {};
    if (record->type != Record::Type::kKey) continue;
    KF_ASSIGN(const bool vector_set, reader.value().IsVectorSet());
    if (reader.value().kind() == Kind::kModule && !vector_set) continue;
    KF_TRY(reader.value().Decode(visitor));
  }
}

TEST_CASE("rdb: the public dumps hold what Redis finds in them") {
  const char* chosen = std::getenv("KEYFERRY_RDB_FIXTURES");
  const std::string folder = chosen ? chosen : KEYFERRY_SOURCE_DIR "/../shared/fixtures/rdb";
  if (!io::RealFileSystem().List(folder).ok()) {
    MESSAGE("skipped: no public dumps in ", folder);
    return;
  }
  const json expected = json::parse(Load(folder + "/expected.json"));
  REQUIRE_FALSE(expected.empty());
  for (const auto& item : expected.items()) {
    INFO(item.key());
    const std::string bytes = Load(folder + "/" + item.key());
    item.value()["loads"] ? CheckDump(bytes, item.value()) : CheckUnloadable(item.key(), bytes);
  }
}

TEST_CASE("rdb: each server's dump holds what that server said") {
  for (const std::string name : kSamples) {
    INFO(name);
    CheckDump(Sample(name), json::parse(Sample(name, ".json")));
  }
}

TEST_CASE("rdb: raw bytes make a payload with the same content") {
  std::set<int> types;
  for (const std::string name : kSamples) {
    SteppedSource source(Sample(name));
    Reader reader(source);
    for (const Record* record = nullptr; (record = *reader.Next())->type != Record::Type::kEnd;) {
      if (record->type != Record::Type::kKey) continue;
      Value& value = reader.value();
      types.insert(value.type());
      CHECK(value.needed_version() <= reader.version());
      const uint64_t size = *value.RawSize();
      CHECK_FALSE(value.Raw(size - 1)->has_value());

      std::string bulk;
      AppendPayloadBulk(bulk, value.type(), **value.Raw(size), reader.version());
      std::string passed;
      const PieceSink keep = [&](std::string_view piece) { return passed += piece, Status(); };
      REQUIRE(PassPayload(value, reader.version(), keep).ok());
      CHECK(bulk == fmt::format("${}\r\n{}\r\n", size + kPayloadOverheadBytes, passed));

      SteppedSource payload_source(passed, 3);
      const auto payload = Payload::Open(payload_source, passed.size());
      REQUIRE(payload.ok());
      CHECK(*DescribeValue((*payload)->value()) == *DescribeValue(value));
      passed[1] ^= 1;
      CHECK(Payload::Open(passed).status().Is(Code::kDamaged));
    }
    CHECK(reader.position() == Sample(name).size());
  }
  CHECK(types == std::set<int>{0,  1,  2,  3,  4,  5,  7,  10, 11, 12, 13, 14, 15,
                               16, 17, 18, 19, 20, 21, 22, 24, 25, 26, 27, 28});
}

TEST_CASE("rdb: a dump cut anywhere is truncated, and one changed anywhere is refused") {
  for (const std::string name : {"redis-2.6", "redis-6.2", "redis-8.8"}) {
    const std::string whole = Sample(name);
    for (size_t at = 0; at < whole.size(); ++at) {
      INFO(name, " at ", at);
      REQUIRE(SkipAll(whole.substr(0, at)).Is(Code::kTruncated));
      REQUIRE(DecodeAll(whole.substr(0, at)).Is(Code::kTruncated));
      // Turned into a version without a checksum, a file could not be told from a good one.
      if (at == 8) continue;
      std::string changed = whole;
      changed[at] = static_cast<char>(changed[at] ^ 1 << at % 8);
      for (const Status& status : {SkipAll(changed), DecodeAll(changed)}) {
        REQUIRE((status.Is(Code::kDamaged) || status.Is(Code::kTruncated)));
      }
    }
  }
}

}  // namespace
}  // namespace keyferry::rdb::test
