#include "migrate/journal/folder.h"

#include <nlohmann/json.hpp>

template <>
struct nlohmann::adl_serializer<keyferry::migrate::SlotSet> {
  static void to_json(json& out, const keyferry::migrate::SlotSet& slots) {
    out = keyferry::migrate::FormatSlots(slots);
  }
  static void from_json(const json& in, keyferry::migrate::SlotSet& slots) {
    const auto parsed = keyferry::migrate::ParseSlots(in.get<std::string>());
    if (!parsed) throw std::invalid_argument("bad slot list");
    slots = *parsed;
  }
};

namespace keyferry::migrate {

NLOHMANN_JSON_SERIALIZE_ENUM(Stage, {{Stage::kRunning, "running"},
                                     {Stage::kNew, "new"},
                                     {Stage::kReleasing, "releasing"},
                                     {Stage::kCutOver, "cut-over"},
                                     {Stage::kDone, "done"}})
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(SideRecord, address, nodes)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(ShardRecord, source, node_id, slots, history, has_written,
                                   must_reload, scratch_db, scratch_key)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(TargetRecord, slots, evictions, imports, flushes)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(FolderRecord, id, job, stage, sources, target, key_filters,
                                   db_routes, target_databases, hold, has_foreign_keys,
                                   target_shared, shards, target_masters, own_flushes, evictions,
                                   evictions_mended, swapped_dbs, unsettled, boot_id)

namespace {

constexpr int kFormat = 1;
constexpr size_t kMaxBytes = 64 << 20;
constexpr const char* kName = "/migration.json";

}  // namespace

Status Folder::Load() {
  const std::string path = dir_ + kName;
  const auto text = files_.ReadWhole(path, kMaxBytes);
  if (text.status().Is(Code::kGone)) return {};
  KF_TRY(text);
  const std::lock_guard lock(mutex_);
  try {
    const auto json = nlohmann::json::parse(*text);
    if (const int format = json.at("format").get<int>(); format > kFormat) {
      return Error(Code::kFailed,
                   "{} has format {}, which is newer than this keyferry's {}; use the newer "
                   "keyferry that wrote it",
                   path, format, kFormat);
    }
    record_ = json.get<FolderRecord>();
  } catch (const std::exception& error) {
    return Error(Code::kDamaged, "{} is damaged: {}", path, error.what());
  }
  for (const ShardRecord& shard : record_.shards) {
    if (shard.source >= record_.sources.size()) {
      return Error(Code::kDamaged, "{} is damaged: a shard has no source", path);
    }
  }
  return {};
}

FolderRecord Folder::record() const {
  const std::lock_guard lock(mutex_);
  return record_;
}

Status Folder::Update(const std::function<void(FolderRecord&)>& change) {
  const std::lock_guard lock(mutex_);
  FolderRecord changed = record_;
  change(changed);
  if (changed == record_) return {};
  nlohmann::json json = changed;
  json["format"] = kFormat;
  KF_TRY(files_.Replace(dir_ + kName,
                        json.dump(1, ' ', false, nlohmann::json::error_handler_t::replace) + "\n"));
  record_ = std::move(changed);
  return {};
}

std::string Folder::ShardDir(size_t shard) const { return fmt::format("{}/shard-{}", dir_, shard); }

}  // namespace keyferry::migrate
