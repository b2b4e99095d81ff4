// What no server at hand writes, and sizes beyond the reader's window.
#include <doctest/doctest.h>
#include <lzf.h>

#include <random>

#include "core/base/crc64.h"
#include "core/rdb/string_codec.h"
#include "tests/unit/core/rdb_support.h"

namespace keyferry::rdb::test {
namespace {

using nlohmann::json;
using namespace std::string_literals;

std::string Little(uint64_t value, size_t size = 8) {
  std::string bytes;
  for (size_t i = 0; i < size; ++i) bytes += static_cast<char>(value >> 8 * i);
  return bytes;
}

std::string Big(uint64_t value) {
  const std::string bytes = Little(value);
  return {bytes.rbegin(), bytes.rend()};
}

std::string Len(uint64_t value) { return value < 64 ? Little(value, 1) : "\x81" + Big(value); }
std::string Str(const std::string& text) { return Len(text.size()) + text; }
std::string Key(int type, const std::string& value) { return Little(type, 1) + Str("k") + value; }

std::string Compressed(const std::string& text) {
  std::string packed(text.size(), 0);
  packed.resize(lzf_compress(text.data(), text.size(), packed.data(), packed.size()));
  REQUIRE_FALSE(packed.empty());
  return "\xc3" + Len(packed.size()) + Len(text.size()) + packed;
}

std::string Dump(const std::string& records, const std::string& header = "REDIS0012") {
  const std::string body = header + records + "\xff";
  return body + Little(Crc64(body));
}

Result<json> Describe(std::string bytes) {
  SteppedSource source(std::move(bytes));
  return DescribeDump(source);
}

json OnlyKey(std::string bytes) {
  Result<json> dump = Describe(std::move(bytes));
  REQUIRE_MESSAGE(dump.ok(), dump.status().message());
  return (*dump)["keys"]["0:k"];
}

bool Says(const Status& status, Code code, std::string_view words) {
  return status.Is(code) && status.message().find(words) != std::string::npos;
}

// Runs, repeats from near and far, and noise.
std::string Compressible(size_t size) {
  std::mt19937 random(7);
  std::string text = "seed";
  while (text.size() < size) {
    const size_t back = 1 + random() % std::min<size_t>(text.size(), random() % 2 ? 4 : 8000);
    for (size_t left = random() % 300; left > 0; --left) text += text[text.size() - back];
    for (size_t left = random() % 90; left > 0; --left) text += static_cast<char>(random());
  }
  return text;
}

TEST_CASE("rdb: type 22 means one thing to Redis and another to Valkey") {
  const json hash = {{"a", "1"}, {"b", "2"}};
  const std::string redis = Len(2) + Len(5000) + Str("a") + Str("1") + Len(0) + Str("b") + Str("2");
  const std::string valkey =
      Len(2) + Str("a") + Str("1") + Little(5000) + Str("b") + Str("2") + Little(-1);
  const std::string slot_import = "\xf3" + Str("job") + Len(1) + Len(0) + Len(16383);
  for (const auto& [bytes, version] :
       {std::pair(Dump(Key(22, redis)), 12),
        std::pair(Dump(slot_import + Key(22, valkey), "VALKEY080"), 80)}) {
    CHECK(OnlyKey(bytes)["value"] == hash);
    CHECK(OnlyKey(bytes)["field_deadlines_ms"] == json{{"a", 5000}});
    SteppedSource source(bytes);
    Reader reader(source);
    REQUIRE(reader.Next().ok());
    CHECK(reader.value().needed_version() == version);
    CHECK(reader.value().has_field_deadlines());
    CHECK((*reader.Next())->type == Record::Type::kEnd);
  }
  CHECK(Says(Describe(Dump(Key(24, ""), "VALKEY080")).status(), Code::kDamaged, "type 24"));
  CHECK(Says(Describe(Dump(slot_import)).status(), Code::kDamaged, "metadata on a key"));
}

TEST_CASE("rdb: the packed hash of the 7.4 release candidates") {
  const std::string entries = "\x81\x61\x02\x81\x62\x02\x07\x01\xff";
  const json key = OnlyKey(Dump(Key(23, Str(Little(15, 4) + Little(3, 2) + entries))));
  CHECK(key["value"] == json{{"a", "b"}});
  CHECK(key["field_deadlines_ms"] == json{{"a", 7}});
}

TEST_CASE("rdb: version 1 has deadlines in seconds and no checksum") {
  const std::string bytes = "REDIS0001\xfd" + Little(1000, 4) + Key(0, Str("v")) + "\xff";
  CHECK(OnlyKey(bytes)["deadline_ms"] == 1000000);
}

TEST_CASE("rdb: a checksum of zero is not checked") {
  CHECK(OnlyKey("REDIS0009" + Key(0, Str("v")) + "\xff" + Little(0))["value"] == "v");
}

TEST_CASE("rdb: what cannot be read is named") {
  const auto refusal = [](const std::string& bytes) { return Describe(bytes).status(); };
  CHECK(Says(refusal("*1\r\n$4\r\nPING\r\n"), Code::kDamaged, "not an RDB"));
  CHECK(Says(refusal(Dump("", "REDIS0015")), Code::kDamaged, "version 15"));
  CHECK(Says(refusal(Dump(Key(6, ""))), Code::kDamaged, "4.0 preview"));
  CHECK(Says(refusal(Dump("\xf6")), Code::kDamaged, "release candidate"));
  CHECK(Says(refusal(Dump(Key(3, Len(1) + Str("m") + "\xfd"))), Code::kDamaged, "not a number"));
  CHECK(Says(refusal(Dump(Key(11, Str(Little(2, 4) + Little(2, 4) + "ab")))), Code::kDamaged,
             "intset"));
}

TEST_CASE("rdb: a length that lies allocates nothing") {
  for (const uint64_t size : {uint64_t{900} << 20, kMaxElementBytes + 1, ~uint64_t{0}}) {
    for (const std::string& record :
         {"\0"s + Len(size), Key(0, Len(size)), Key(1, Len(size)), Key(16, Len(size)),
          Key(0, "\xc3" + Len(2) + Len(size)), Key(16, "\xc3" + Len(size) + Len(size))}) {
      SteppedSource source(Dump(record));
      CHECK_FALSE(DescribeDump(source).ok());
      Reader reader(source);
      if (reader.Next().ok()) CHECK_FALSE(reader.value().RawSize().ok());
      CHECK(source.largest_buffer <= Input::kWindowBytes);
    }
  }
}

TEST_CASE("rdb: a huge string comes in pieces, and any call may follow any other") {
  struct Joiner : Visitor {
    Status OnStringPiece(std::string_view piece) override {
      CHECK(piece.size() <= Input::kWindowBytes);
      text += piece;
      return {};
    }
    std::string text;
  };
  const std::string text = Compressible(3 << 20);
  for (const std::string& raw : {Str(text), Compressed(text)}) {
    SteppedSource source(Dump(Key(0, raw) + Key(0, Str("next"))), 100'003);
    Reader reader(source);
    REQUIRE(reader.Next().ok());
    Value& value = reader.value();
    CHECK_FALSE(value.String(1 << 16)->has_value());
    CHECK_FALSE(value.Raw(1 << 16)->has_value());
    CHECK(source.bytes_read <= Input::kWindowBytes);
    for (int round = 0; round < 2; ++round) {
      Joiner joiner;
      REQUIRE(value.Decode(joiner).ok());
      CHECK((joiner.text == text));
      CHECK(*value.RawSize() == raw.size());
    }
    CHECK(source.largest_buffer <= Input::kWindowBytes);
    CHECK((**value.String(text.size()) == text));
    CHECK((**value.Raw(raw.size()) == raw));
    CHECK_FALSE(value.String(1)->has_value());
    REQUIRE(reader.Next().ok());
    CHECK(**reader.value().String(4) == "next");
    CHECK(reader.Next().ok());
  }
}

TEST_CASE("rdb: the checksum holds whichever way values across windows are read") {
  std::mt19937 random(11);
  std::vector<std::string> values;
  std::string records;
  for (int i = 0; i < 60; ++i) {
    const size_t count = random() % (i % 6 == 0 ? 600 : 60);
    values.push_back(Len(count));
    for (size_t n = 0; n < count; ++n) values.back() += Str(std::string(random() % 2000, 'x'));
    records += Key(1, values.back());
  }
  SteppedSource source(Dump(records));
  Reader reader(source);
  Visitor visitor;
  for (const std::string& raw : values) {
    REQUIRE(reader.Next().ok());
    for (size_t calls = random() % 4; calls > 0; --calls) {
      if (random() % 3 == 0) REQUIRE(reader.value().Decode(visitor).ok());
      const size_t limit = random() % (2 * raw.size());
      const std::optional<std::string_view> got = *reader.value().Raw(limit);
      CHECK((raw.size() <= limit ? got == raw : !got));
    }
  }
  CHECK(reader.Next().ok());
  CHECK(reader.position() == Dump(records).size());
}

TEST_CASE("rdb: more pending entries than are held keep their times and counts") {
  constexpr uint64_t kCount = 140'000;
  std::string group_list = Len(kCount);
  std::array<std::string, 2> consumers;
  for (uint64_t n = 1; n <= kCount; ++n) {
    group_list += Big(n) + Big(0) + Little(n * 3) + Len(n % 100);
    consumers[n % 2] += Big(n) + Big(0);
  }
  std::string stream = Len(0) + Len(0) + Len(kCount) + Len(0);
  stream += Len(1) + Str("g") + Len(kCount) + Len(0) + group_list + Len(2);
  for (const std::string& ids : consumers) stream += Str("c") + Little(0) + Len(kCount / 2) + ids;

  struct Counter : Visitor {
    [[nodiscard]] bool wants_lost_entries() const override { return true; }
    Status OnLostEntry(StreamId id) override {
      lost_in_order += id.ms == lost_in_order + 1;
      return {};
    }
    Status OnPending(const PendingEntry& entry) override {
      right += entry.deliveries == entry.id.ms % 100 &&
               entry.delivered == FromUnixMs(static_cast<int64_t>(entry.id.ms * 3));
      return {};
    }
    uint64_t lost_in_order = 0;
    uint64_t right = 0;
  } counter;
  SteppedSource source(Dump(Key(15, stream)));
  Reader reader(source);
  REQUIRE(reader.Next().ok());
  REQUIRE(reader.value().Decode(counter).ok());
  CHECK(counter.lost_in_order == kCount);
  CHECK(counter.right == kCount);
  CHECK(reader.Next().ok());
}

}  // namespace
}  // namespace keyferry::rdb::test
