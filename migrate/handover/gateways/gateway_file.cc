#include "migrate/handover/gateways/gateway_file.h"

#include <nlohmann/json.hpp>

#include "core/base/crc64.h"
#include "migrate/handover/switch_record.h"

namespace keyferry::gateway {

NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(SideNode, address, ip, slots, master)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(SideLayout, address, tls, tls_server_name, whole_seconds, nodes)

}  // namespace keyferry::gateway

namespace keyferry::migrate {

NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(GatewayFile::Entry, instance, name, listen)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(GatewayFile, migration, given, sides, gateways)

namespace {

constexpr int kGatewaysFormat = 1;
constexpr size_t kMaxGatewaysBytes = 16 << 20;
constexpr const char* kGatewaysName = "/gateways.json";

std::string TextOf(const nlohmann::json& json, int indent = -1) {
  return json.dump(indent, ' ', false, nlohmann::json::error_handler_t::replace);
}

std::string SealOf(const nlohmann::json& record) {
  return fmt::format("{:016x}", Crc64(TextOf(record)));
}

}  // namespace

Result<GatewayFile> GatewayFile::Read(io::FileSystem& files, const std::string& dir) {
  const std::string path = dir + kGatewaysName;
  const auto text = files.ReadWhole(path, kMaxGatewaysBytes);
  if (text.status().Is(Code::kGone)) return GatewayFile();
  KF_TRY(text);
  try {
    const auto json = nlohmann::json::parse(*text);
    if (const int format = json.at("format").get<int>(); format > kGatewaysFormat) {
      return Error(Code::kFailed, "{} has format {}, which is newer than this keyferry's {}", path,
                   format, kGatewaysFormat);
    }
    if (json.at("checksum") != SealOf(json.at("record")))
      throw std::invalid_argument("its checksum is wrong");
    return json.at("record").get<GatewayFile>();
  } catch (const std::exception& error) {
    return Error(Code::kDamaged,
                 "{} is damaged: {}; delete it, and before a switch see that `keyferry status` "
                 "lists every gateway",
                 path, error.what());
  }
}

Status GatewayFile::Write(io::FileSystem& files, const std::string& dir) const {
  const nlohmann::json record = *this;
  const nlohmann::json json = {
      {"format", kGatewaysFormat}, {"checksum", SealOf(record)}, {"record", record}};
  return files.Replace(dir + kGatewaysName, TextOf(json, 1) + "\n");
}

gateway::GatewayOrder GatewayFile::OrderAfter(uint64_t switches) const {
  return {.migration = migration,
          .switches = switches,
          .attempt = std::string(kNoAttempt),
          .serving = sides.at(switches % 2),
          .idle = sides.at(1 - switches % 2)};
}

Result<gateway::GatewayOrder> LastOrderIn(io::FileSystem& files, const std::string& dir) {
  SwitchFile switches(files, dir);
  KF_TRY(switches.Load());
  const SwitchRecord record = switches.record();
  if (!record.finished || record.must_lower)
    return Error(Code::kGone, "the migration is not running");
  KF_ASSIGN(const GatewayFile file, GatewayFile::Read(files, dir));
  gateway::GatewayOrder order = file.OrderAfter(record.leg);
  if (!order.serving.address.empty()) return order;
  return Error(Code::kUsage, "the migration is finished, so clients need no gateway to use {}",
               record.ends.at(record.serving()).address);
}

}  // namespace keyferry::migrate
