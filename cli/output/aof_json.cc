#include "cli/output/aof_json.h"

#include "cli/output/json_values.h"

namespace keyferry::cli {
namespace {

std::string Line(const Json& json) {
  return json.dump(-1, ' ', true, Json::error_handler_t::replace) + "\n";
}

Json ToJson(const aof_tools::Freshness& freshness) {
  return {{"path", freshness.name},
          {"offset", OrNull(freshness.offset)},
          {"evidence", EvidenceName(freshness.evidence)},
          {"changed_ms", ToUnixMs(freshness.changed)},
          {"replication_id", OrNull(freshness.history.id)},
          {"whole", freshness.whole}};
}

Json ToJson(const aof_tools::Part& part) {
  return {{"name", part.entry.name},
          {"type", part.entry.type == aof::ManifestEntry::Type::kBase ? "base" : "incr"},
          {"size", part.size ? Json(*part.size) : Json()},
          {"startoffset", OrNull(part.entry.start_offset)},
          {"endoffset", OrNull(part.entry.end_offset)}};
}

}  // namespace

std::string CheckToJson(const CheckReport& report) {
  Json files = Json::array();
  for (const CheckedFile& file : report.files) {
    files.push_back({{"path", file.path},
                     {"size", file.analysis.size},
                     {"ok_up_to", file.analysis.ok_up_to},
                     {"ok_up_to_line", file.ok_up_to_line},
                     {"diff", file.analysis.diff()},
                     {"problem", OrNull(file.analysis.problem)},
                     {"cut_to", OrNull(file.cut_to.value_or(""))}});
  }
  return Line({{"valid", report.errors.empty()},
               {"files", files},
               {"errors", report.errors},
               {"warnings", report.warnings}});
}

std::string InfoToJson(const std::vector<AofInfo>& infos) {
  Json aofs = Json::array();
  for (const AofInfo& info : infos) {
    Json json = ToJson(info.freshness);
    Json& files = json["files"] = Json::array();
    for (const aof_tools::Part& part : info.aof.parts) files.push_back(ToJson(part));
    aofs.push_back(std::move(json));
  }
  return Line({{"aofs", aofs}});
}

std::string RankingToJson(const std::vector<aof_tools::Freshness>& ranking,
                          const std::vector<std::string>& warnings) {
  Json aofs = Json::array();
  for (const aof_tools::Freshness& freshness : ranking) aofs.push_back(ToJson(freshness));
  return Line({{"aofs", aofs}, {"warnings", warnings}});
}

}  // namespace keyferry::cli
