#include "tests/unit/core/rdb_support.h"

namespace keyferry::rdb::test {
namespace {

using nlohmann::json;

std::string Latin1(std::string_view bytes) {
  std::string text;
  for (const char c : bytes) {
    const auto byte = static_cast<uint8_t>(c);
    if (byte >= 0x80) text += static_cast<char>(0xc0 | byte >> 6);
    text += static_cast<char>(byte >= 0x80 ? 0x80 | (byte & 0x3f) : byte);
  }
  return text;
}

std::string Text(StreamId id) { return fmt::format("{}-{}", id.ms, id.sequence); }

class Describer : public Visitor {
 public:
  Status OnStringSize(uint64_t /*size*/) override { return Done(value() = ""); }
  Status OnStringPiece(std::string_view piece) override {
    return Done(value().get_ref<std::string&>() += Latin1(piece));
  }
  Status OnElement(std::string_view element) override { return Done(value() += Latin1(element)); }
  Status OnScored(std::string_view member, double score) override {
    return Done(value()[Latin1(member)] = score);
  }
  Status OnField(std::string_view field, std::string_view text,
                 std::optional<Deadline> deadline) override {
    if (deadline) result["field_deadlines_ms"][Latin1(field)] = ToUnixMs(*deadline);
    return Done(value()[Latin1(field)] = Latin1(text));
  }
  Status OnNextIndex(uint64_t index) override { return Done(result["next_index"] = index); }
  Status OnIndexed(uint64_t index, std::string_view element) override {
    return Done(value()[std::to_string(index)] = Latin1(element));
  }
  Status OnVector(const Vector& vector) override {
    return Done(value()[Latin1(vector.name)] = Latin1(vector.attributes));
  }
  Status OnEntry(StreamId id, std::span<const std::string_view> pairs) override {
    json parts;
    for (const std::string_view part : pairs) parts += Latin1(part);
    return Done(entries_ += json::array({Text(id), parts}));
  }
  Status OnStreamState(const StreamState& /*state*/) override {
    return Done(value() = {{"entries", entries_}, {"groups", json::object()}});
  }
  Status OnGroup(const StreamGroup& group) override {
    group_ = &value()["groups"][Latin1(group.name)];
    return Done(*group_ = {{"last_id", Text(group.last_delivered_id)}, {"pending", json::array()}});
  }
  Status OnConsumer(std::string_view name) override { return Done(consumer_ = Latin1(name)); }
  Status OnPending(const PendingEntry& entry) override {
    json& pending = (*group_)["pending"];
    pending += json::array({Text(entry.id), consumer_, entry.deliveries});
    std::sort(pending.begin(), pending.end());
    return {};
  }
  Status OnReleased(const PendingEntry& entry) override {
    consumer_.clear();
    return OnPending(entry);
  }

  json& value() { return result["value"]; }
  json result = json::object();

 private:
  static Status Done(const auto& /*change*/) { return {}; }

  json entries_ = json::array();
  json* group_ = nullptr;
  std::string consumer_;
};

Status DescribeKey(const Record& record, Value& value, json& dump) {
  KF_ASSIGN(const bool vector_set, value.IsVectorSet());
  if (value.kind() == Kind::kModule && !vector_set) {
    KF_ASSIGN(const std::string module, value.Module());
    dump["modules"] += module;
    return {};
  }
  KF_ASSIGN(json key, DescribeValue(value));
  key["db"] = record.db;
  key["key"] = Latin1(record.name);
  key["type"] = vector_set ? "vectorset" : KindName(value.kind());
  key["deadline_ms"] = record.deadline ? ToUnixMs(*record.deadline) : -1;
  dump["keys"][fmt::format("{}:{}", record.db, Latin1(record.name))] = key;
  return {};
}

}  // namespace

Result<json> DescribeValue(Value& value) {
  Describer describer;
  KF_TRY(value.Decode(describer));
  if (value.kind() == Kind::kSet) std::sort(describer.value().begin(), describer.value().end());
  return describer.result;
}

Result<json> DescribeDump(io::ByteSource& source) {
  json dump = {
      {"keys", json::object()}, {"function_libraries", json::array()}, {"modules", json::array()}};
  Reader reader(source);
  while (true) {
    KF_ASSIGN(const Record* record, reader.Next());
    if (record->type == Record::Type::kEnd) return dump;
    if (record->type == Record::Type::kKey) KF_TRY(DescribeKey(*record, reader.value(), dump));
    if (record->type == Record::Type::kModuleAux) dump["modules"] += record->name;
    if (record->type == Record::Type::kFunction) {
      const std::string_view name = record->text.substr(record->text.find('=') + 1);
      dump["function_libraries"] += name.substr(0, name.find_first_of(" \n"));
    }
  }
}

}  // namespace keyferry::rdb::test
