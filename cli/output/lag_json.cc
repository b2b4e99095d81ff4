#include "cli/output/json_values.h"
#include "cli/output/lag_output.h"

namespace keyferry::cli {
namespace {

Json ToJson(const lag::ReplicaReport& replica) {
  Json json;
  json["address"] = replica.address;
  json["link"] = OrNull(replica.link);
  json["acks"] = OrNull(replica.acks);
  json["verdict"] = lag::VerdictName(replica.verdict);
  json["lag_bytes"] = OrNull(replica.lag_bytes);
  json["lag_ms"] = replica.lag ? Json(replica.lag->time.count()) : Json();
  json["lag_basis"] = replica.lag ? Json(lag::BasisName(replica.lag->basis)) : Json();
  json["listed_offset"] = OrNull(replica.listed_offset);
  json["listed_lag_seconds"] = OrNull(replica.listed_lag_seconds);
  json["evidence"] = replica.evidence;
  json["advice"] = OrNull(replica.advice);
  return json;
}

Json ToJson(const lag::MasterReport& master) {
  Json json;
  json["address"] = master.address;
  json["error"] = OrNull(master.error);
  json["offset"] = OrNull(master.offset);
  Json& replicas = json["replicas"] = Json::array();
  for (const lag::ReplicaReport& replica : master.replicas) replicas.push_back(ToJson(replica));
  return json;
}

}  // namespace

std::string FleetToJson(const lag::FleetReport& report) {
  Json json;
  json["healthy"] = report.healthy();
  json["summary"] = FleetSummary(report);
  json["finished_unix_ms"] = ToUnixMs(report.finished);
  json["took_ms"] = report.took.count();
  Json& masters = json["masters"] = Json::array();
  for (const lag::MasterReport& master : report.masters) masters.push_back(ToJson(master));
  return json.dump(-1, ' ', false, Json::error_handler_t::replace);
}

}  // namespace keyferry::cli
