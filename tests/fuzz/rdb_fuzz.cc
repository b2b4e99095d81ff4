// RDB files, and each value in them as a DUMP payload. The ways of reading must agree.
#include <string>

#include "core/io/file_system.h"
#include "core/rdb/reader.h"
#include "tests/fuzz/fuzz.h"

namespace keyferry {
namespace {

// Touches every byte that it is given.
struct Collector : rdb::Visitor {
  [[nodiscard]] bool wants_lost_entries() const override { return true; }
  Status OnStringPiece(std::string_view piece) override { return Add(piece); }
  Status OnElement(std::string_view element) override { return Add(element); }
  Status OnScored(std::string_view member, double /*score*/) override { return Add(member); }
  Status OnField(std::string_view field, std::string_view value,
                 std::optional<Deadline> /*deadline*/) override {
    text += field;
    return Add(value);
  }
  Status OnEntry(rdb::StreamId /*id*/, std::span<const std::string_view> pairs) override {
    for (const std::string_view part : pairs) text += part;
    return {};
  }
  Status OnGroup(const rdb::StreamGroup& group) override { return Add(group.name); }
  Status OnConsumer(std::string_view name) override { return Add(name); }

  Status Add(std::string_view bytes) {
    text += bytes;
    return {};
  }
  std::string text;
};

void CheckValue(rdb::Value& value, int version) {
  Collector decoded;
  const bool sound = value.Decode(decoded).ok();
  if (value.kind() == rdb::Kind::kString) {
    // This inflates with liblzf, and Decode with our own code.
    const auto whole = value.String(SIZE_MAX);
    MUST(sound ? whole.ok() && *whole == decoded.text : !whole.ok() || !*whole);
  }

  std::string bytes;
  const rdb::PieceSink keep = [&](std::string_view piece) { return bytes += piece, Status(); };
  if (!rdb::PassPayload(value, version, keep).ok()) {
    MUST(!sound);
    return;
  }
  const auto payload = rdb::Payload::Open(bytes);
  MUST(payload.ok());
  // Skipping ends where decoding did.
  const auto size = (*payload)->value().RawSize();
  MUST(size.ok() && *size + rdb::kPayloadOverheadBytes == bytes.size());
  Collector again;
  MUST((*payload)->value().Decode(again).ok() == sound);
  MUST(!sound || again.text == decoded.text);
}

}  // namespace

void Fuzz(std::string_view bytes) {
  io::MemorySource source(bytes);
  rdb::Reader reader(source);
  auto record = reader.Next();
  for (; record.ok() && (*record)->type != rdb::Record::Type::kEnd; record = reader.Next()) {
    if ((*record)->type == rdb::Record::Type::kKey) CheckValue(reader.value(), reader.version());
  }
  MUST(record.ok() || record.status().Is(Code::kDamaged) || record.status().Is(Code::kTruncated));
}

}  // namespace keyferry
