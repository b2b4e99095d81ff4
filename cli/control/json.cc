#include "cli/control/json.h"

#include <nlohmann/json.hpp>
#include <stdexcept>

#include "cli/control/json_fields.h"
#include "config/text_file.h"
#include "core/base/text.h"
#include "migrate/report/readiness.h"

namespace keyferry::cli {
namespace {

using OrderedJson = nlohmann::ordered_json;

constexpr int kLastReportVersion = 1;
constexpr int kRecordVersion = 1;
constexpr int kMaxDepth = 16;

template <typename T, template <typename...> typename Template>
constexpr bool kIs = false;
template <template <typename...> typename Template, typename... Args>
constexpr bool kIs<Template<Args...>, Template> = true;

template <typename T>
OrderedJson Encode(const T& value) {
  if constexpr (std::is_arithmetic_v<T>) {
    return value;
  } else if constexpr (std::is_enum_v<T>) {
    return std::string(Names(value).at(static_cast<size_t>(value)));
  } else if constexpr (std::is_same_v<T, std::string>) {
    return value.empty() ? OrderedJson() : OrderedJson(Printable(value));
  } else if constexpr (std::is_same_v<T, HexOf>) {
    return Hex(value.bytes);
  } else if constexpr (std::is_same_v<T, Offset>) {
    return value.value();
  } else if constexpr (std::is_same_v<T, Millis>) {
    return value.count();
  } else if constexpr (std::is_same_v<T, WallTime>) {
    return ToUnixMs(value);
  } else if constexpr (kIs<T, std::optional>) {
    return value ? Encode(*value) : OrderedJson();
  } else if constexpr (kIs<T, std::vector>) {
    OrderedJson list = OrderedJson::array();
    for (const auto& item : value) list.push_back(Encode(item));
    return list;
  } else if constexpr (kIs<T, std::map>) {
    OrderedJson list = OrderedJson::array();
    for (const auto& [db, item] : value) {
      list.push_back(OrderedJson::object({{"db", db}}));
      list.back().update(Encode(item));
    }
    return list;
  } else {
    OrderedJson object = OrderedJson::object();
    // Fields takes a changeable value because it also serves Decode.
    Fields(const_cast<T&>(value),
           [&](const char* name, auto&& field) { object[name] = Encode(field); });
    return object;
  }
}

std::string FromHex(std::string_view hex) {
  std::string bytes;
  for (size_t i = 0; i < hex.size(); i += 2) {
    const std::optional<uint8_t> byte = ParseInt<uint8_t>(hex.substr(i, 2), 16);
    if (!byte) throw std::invalid_argument("not hexadecimal");
    bytes += static_cast<char>(*byte);
  }
  return bytes;
}

// Throws on the wrong type. What is null or absent keeps its default.
template <typename T>
void Decode(const OrderedJson& json, T& value) {
  if (json.is_null()) return;
  if (json.is_number_float()) throw std::invalid_argument("not a whole number");
  if constexpr (std::is_arithmetic_v<T> || std::is_same_v<T, std::string>) {
    value = json.get<T>();
  } else if constexpr (std::is_enum_v<T>) {
    const auto names = Names(value);
    const auto found = std::find(names.begin(), names.end(), json.get<std::string>());
    if (found == names.end()) throw std::invalid_argument("unknown name " + json.dump());
    value = static_cast<T>(found - names.begin());
  } else if constexpr (std::is_same_v<T, HexOf>) {
    value.bytes = FromHex(json.get<std::string>());
  } else if constexpr (std::is_same_v<T, Offset> || std::is_same_v<T, Millis>) {
    value = T(json.get<int64_t>());
  } else if constexpr (std::is_same_v<T, WallTime>) {
    value = FromUnixMs(json.get<int64_t>());
  } else if constexpr (kIs<T, std::optional>) {
    Decode(json, value.emplace());
  } else if constexpr (kIs<T, std::vector>) {
    for (const OrderedJson& item : json.get_ref<const OrderedJson::array_t&>())
      Decode(item, value.emplace_back());
  } else if constexpr (kIs<T, std::map>) {
    for (const OrderedJson& item : json) Decode(item, value[item.at("db").get<Db>()]);
  } else {
    if (!json.is_object()) throw std::invalid_argument("not an object");
    Fields(value, [&json](const char* name, auto&& field) {
      if (const auto found = json.find(name); found != json.end()) Decode(*found, field);
    });
  }
}

std::string Dump(const OrderedJson& json) {
  return json.dump(-1, ' ', true, OrderedJson::error_handler_t::replace);
}

template <typename T>
std::string WriteVersioned(const T& value, int version) {
  OrderedJson json = OrderedJson::object({{"version", version}});
  const OrderedJson fields = Encode(value);
  for (const auto& member : fields.items()) {
    if (!member.value().is_null()) json[member.key()] = member.value();
  }
  return Dump(json) + "\n";
}

OrderedJson ParseShallow(std::string_view text) {
  return OrderedJson::parse(text, [](int depth, OrderedJson::parse_event_t, OrderedJson&) {
    if (depth > kMaxDepth) throw std::invalid_argument("nested too deeply");
    return true;
  });
}

template <typename T>
Result<T> ReadVersioned(std::string_view text, int version) {
  try {
    const OrderedJson json = ParseShallow(text);
    if (const OrderedJson& found = json.at("version"); found != version) {
      return Error(Code::kFailed,
                   "format version {} met version {}; use the same keyferry for both",
                   Dump(found).substr(0, 20), version);
    }
    T value;
    Decode(json, value);
    return value;
  } catch (const std::exception& error) {
    return Error(Code::kDamaged, "not keyferry's JSON: {}", Quote(error.what()));
  }
}

void RefuseUnknownFields(const OrderedJson& given, const OrderedJson& known) {
  if (!given.is_object()) return;
  for (const auto& member : given.items()) {
    if (!known.contains(member.key())) throw std::invalid_argument("unknown field " + member.key());
    RefuseUnknownFields(member.value(), known[member.key()]);
  }
}

Result<control::Request> WithinBounds(Result<control::Request> request) {
  constexpr uint64_t kMostPerSecond = uint64_t{1} << 50;
  KF_TRY(request);
  const config::VerifyOptions& verify = request->verify;
  for (const Millis time :
       {request->timeout, request->cutover.timeout, request->cutover.pause, verify.ttl_tolerance}) {
    if (time < Millis(0) || time > 2 * net::kForever)
      return Error(Code::kUsage, "a time is out of range");
  }
  for (const uint64_t count : {verify.sample_keys - 1, verify.keys_per_second.value_or(1) - 1,
                               request->rate.bytes_per_second.value_or(0),
                               request->rate.commands_per_second.value_or(0)}) {
    if (count > kMostPerSecond) return Error(Code::kUsage, "a count or a rate is out of range");
  }
  return request;
}

void AddReadiness(OrderedJson& json, const migrate::Report& report) {
  const migrate::Readiness readiness = migrate::JudgeReadiness(report);
  json["cutover"] = {{"safe", readiness.safe()}, {"reason", Encode(readiness.reason)}};
  for (size_t i = 0; i < report.pairs.size(); ++i) AddReadiness(json["pairs"][i], report.pairs[i]);
}

void AddProvenance(OrderedJson& json, const Provenance& provenance) {
  json["source"] = Encode(provenance.source);
  json["target"] = Encode(provenance.target);
  json["finished_unix_ms"] = Encode(provenance.finished);
  json["version"] = Encode(std::string(provenance.version));
}

}  // namespace

std::string TextToJson(const std::string& text) { return Dump(Encode(text)); }

std::string ReportToJson(const migrate::Report& report) {
  OrderedJson json = Encode(report);
  AddReadiness(json, report);
  return Dump(json);
}

std::string DifferenceToJson(const migrate::Difference& difference) {
  const std::string& key = difference.key;
  const std::string printable = Printable(key);
  const bool is_text = printable == key || config::IsUtf8(key);
  OrderedJson json =
      OrderedJson::object({{"db", difference.db}, {"key", is_text ? key : printable}});
  json.update(Encode(difference));
  return Dump(json);
}

std::string FindingsToJsonMembers(const Result<migrate::Findings>& findings,
                                  config::VerifyMode mode, const Provenance& provenance) {
  const migrate::Findings known = findings.ok() ? *findings : migrate::Findings();
  migrate::DbCounts total;
  for (const auto& [db, counts] : known.databases) {
    total.source += counts.source;
    total.target += counts.target;
  }
  OrderedJson json = Encode(total);
  json.update(Encode(known));
  if (mode == config::VerifyMode::kCounts) {
    for (const char* name : {"missing", "extra", "value", "ttl", "unsettled"}) json[name] = nullptr;
  }
  if (!findings.ok()) {
    for (OrderedJson& value : json) value = nullptr;
  }
  json["mode"] = Encode(mode);
  json["error"] = Encode(findings.status().message());
  AddProvenance(json, provenance);
  const std::string text = Dump(json);
  return text.substr(1, text.size() - 2);
}

std::string ReleaseToJson(const migrate::ReleaseCounts& counts) { return Dump(Encode(counts)); }

std::string CutoverToJson(const migrate::CutoverOutcome& outcome, std::optional<int> hook_status,
                          const Provenance& provenance) {
  OrderedJson json = Encode(outcome);
  json["hook_status"] = Encode(hook_status);
  AddProvenance(json, provenance);
  return Dump(json);
}

std::string RecordToJson(const MigrationRecord& record) { return Dump(Encode(record)); }

std::string_view KindName(migrate::Difference::Kind kind) {
  return Names(kind).at(static_cast<size_t>(kind));
}

std::string ToLine(const control::Request& request) {
  return WriteVersioned(request, control::kVersion);
}

std::string ToLine(const control::ControlReply& reply) {
  return WriteVersioned(reply, control::kVersion);
}

Result<control::Request> RequestFromLine(std::string_view line) {
  return WithinBounds(ReadVersioned<control::Request>(line, control::kVersion));
}

Result<control::Request> RequestFromBody(std::string_view command, std::string_view body) {
  control::Request request{.timeout = net::kForever};
  try {
    const OrderedJson json = ParseShallow(body.empty() ? "{}" : body);
    RefuseUnknownFields(json, Encode(request));
    Decode(json, request);
    Decode(OrderedJson(std::string(command)), request.command);
  } catch (const std::exception& error) {
    return Error(Code::kUsage, "not a request: {}", Quote(error.what()));
  }
  return WithinBounds(request);
}

std::string ReplyToBody(const control::ControlReply& reply) {
  OrderedJson json = {
      {"version", control::kVersion}, {"code", Encode(reply.code)}, {"error", Encode(reply.error)}};
  if (reply.report) AddReadiness(json["report"] = Encode(*reply.report), *reply.report);
  if (reply.outcome) json["outcome"] = Encode(*reply.outcome);
  if (reply.record) json["record"] = Encode(*reply.record);
  if (reply.findings) json["findings"] = Encode(*reply.findings);
  if (reply.findings) json["differences"] = Encode(reply.differences);
  return Dump(json) + "\n";
}

std::string ToLine(const RecordEvent& event) { return WriteVersioned(event, kRecordVersion); }

Result<RecordEvent> EventFromLine(std::string_view line) {
  return ReadVersioned<RecordEvent>(line, kRecordVersion);
}

Result<control::ControlReply> ReplyFromLine(std::string_view line) {
  return ReadVersioned<control::ControlReply>(line, control::kVersion);
}

std::string ToLastReportFile(const migrate::Report& report) {
  return WriteVersioned(report, kLastReportVersion);
}

Result<migrate::Report> FromLastReportFile(std::string_view text) {
  return ReadVersioned<migrate::Report>(text, kLastReportVersion);
}

}  // namespace keyferry::cli
