#include "migrate/apply/journal/data_folder.h"

#include <nlohmann/json.hpp>
#include <utility>

#include "core/base/crc64.h"
#include "core/base/log.h"

template <>
struct nlohmann::adl_serializer<keyferry::SlotSet> {
  static void to_json(json& out, const keyferry::SlotSet& slots) {
    out = keyferry::FormatSlots(slots);
  }
  static void from_json(const json& in, keyferry::SlotSet& slots) {
    const auto parsed = keyferry::ParseSlots(in.get<std::string>());
    if (!parsed) throw std::invalid_argument("bad slot list");
    slots = *parsed;
  }
};

template <>
struct nlohmann::adl_serializer<std::optional<keyferry::migrate::LastVerify>> {
  using Verify = std::optional<keyferry::migrate::LastVerify>;
  static void to_json(json& out, const Verify& verify) {
    if (!verify) return;
    out = {{"finished", keyferry::ToUnixMs(verify->finished)},
           {"equal", verify->equal},
           {"complete", verify->complete},
           {"differences", verify->differences}};
  }
  static void from_json(const json& in, Verify& verify) {
    if (in.is_null()) return;
    verify = {keyferry::FromUnixMs(in.at("finished")), in.at("equal"), in.at("complete"),
              in.at("differences")};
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
                                   must_reload, scratch_db, scratch_key, owned_seal, lost_file,
                                   libraries, stopped_on)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(TargetRecord, slots, evictions, imports, flushes, flushalls,
                                   expiries)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(FolderRecord, id, job, stage, sources, target, key_filters,
                                   db_routes, target_databases, hold, has_foreign_keys,
                                   target_shared, shards, target_masters, own_flushes, evictions,
                                   evictions_mended, swapped_dbs, unsettled, boot_id, claim,
                                   flush_pending, foreign_keys_format, written_dbs, has_neighbours,
                                   known_ids, has_consumer_groups, differences, shortfall,
                                   last_verify)

namespace {

constexpr int kFormat = 2;
constexpr size_t kMaxBytes = 64 << 20;
constexpr const char* kName = "/migration.json";
// The same text, and then a line with its checksum.
constexpr const char* kTwinName = "/migration.twin";

struct Copy {
  FolderRecord record;
  uint64_t revision = 0;  // 0 in format 1, which has no twin.
};

std::string TwinOf(const std::string& text) {
  return fmt::format("{}{:016x}\n", text, Crc64(text));
}

void AddDefaults(nlohmann::json& to, const nlohmann::json& defaults,
                 std::initializer_list<const char*> names) {
  for (const char* name : names) to[name] = defaults.at(name);
}

void UpgradeFromFormat1(nlohmann::json& json) {
  AddDefaults(json, FolderRecord{.foreign_keys_format = 1, .has_consumer_groups = true},
              {"claim", "flush_pending", "foreign_keys_format", "written_dbs", "has_neighbours",
               "known_ids", "has_consumer_groups", "differences", "shortfall", "last_verify"});
  for (auto& shard : json.at("shards")) {
    AddDefaults(shard, ShardRecord(), {"owned_seal", "lost_file", "libraries", "stopped_on"});
  }
  for (auto& master : json.at("target_masters")) {
    AddDefaults(master, TargetRecord(), {"flushalls", "expiries"});
  }
  json["revision"] = 0;
}

Result<Copy> ParseCopy(std::string_view text, const std::string& path) {
  Copy copy;
  try {
    auto json = nlohmann::json::parse(text);
    const int format = json.at("format").get<int>();
    if (format > kFormat) {
      return Error(Code::kFailed,
                   "{} has format {}, which is newer than this keyferry's {}; use the newer "
                   "keyferry that wrote it",
                   path, format, kFormat);
    }
    if (format == 1) UpgradeFromFormat1(json);
    copy = {json.get<FolderRecord>(), json.at("revision").get<uint64_t>()};
  } catch (const std::exception& error) {
    return Error(Code::kDamaged, "{} is damaged: {}", path, error.what());
  }
  for (const ShardRecord& shard : copy.record.shards) {
    if (shard.source >= copy.record.sources.size()) {
      return Error(Code::kDamaged, "{} is damaged: a shard has no source", path);
    }
  }
  return copy;
}

Result<Copy> ReadCopy(io::FileSystem& files, const std::string& path, bool is_twin) {
  KF_ASSIGN(const std::string whole, files.ReadWhole(path, kMaxBytes));
  if (!is_twin) return ParseCopy(whole, path);
  const std::string text =
      whole.substr(0, whole.size() - std::min(whole.size(), TwinOf("").size()));
  if (whole != TwinOf(text)) return Error(Code::kDamaged, "{} is damaged", path);
  return ParseCopy(text, path);
}

}  // namespace

Status DataFolder::Load() {
  const std::lock_guard writing(writing_);
  const Result<Copy> plain = ReadCopy(files_, dir_ + kName, false);
  const Result<Copy> twin = ReadCopy(files_, dir_ + kTwinName, true);
  for (const Status& read : {plain.status(), twin.status()}) {
    if (!read.Is(Code::kGone) && !read.Is(Code::kDamaged)) KF_TRY(read);
  }
  if (!plain.ok() && !twin.ok()) {
    if (!plain.status().Is(Code::kGone)) return plain.status();
    return twin.status().Is(Code::kGone) ? Status() : twin.status();
  }
  // The twin is written first, so a crash may leave it one revision ahead.
  const bool by_twin = twin.ok() && (!plain.ok() || twin->revision >= plain->revision);
  const Copy& best = by_twin ? *twin : *plain;
  const bool agree =
      plain.ok() && (twin.ok() ? twin->record == plain->record : plain->revision == 0);
  wrong_copy_ = agree ? "" : dir_ + (by_twin ? kName : kTwinName);
  revision_ = best.revision;
  const std::lock_guard lock(mutex_);
  record_ = best.record;
  return {};
}

Result<std::string> DataFolder::Mend() {
  const std::lock_guard writing(writing_);
  if (!wrong_copy_.empty()) KF_TRY(Save(record()));
  return std::exchange(wrong_copy_, {});
}

FolderRecord DataFolder::record() const {
  const std::lock_guard lock(mutex_);
  return record_;
}

Status DataFolder::Update(const std::function<void(FolderRecord&)>& change) {
  const std::lock_guard writing(writing_);
  // Only a writer changes the record, so it can be read here without the other lock.
  FolderRecord changed = record_;
  change(changed);
  if (changed == record_) return {};
  KF_TRY(Save(changed));
  const std::lock_guard lock(mutex_);
  record_ = std::move(changed);
  return {};
}

Status DataFolder::Save(const FolderRecord& record) {
  nlohmann::json json = record;
  json["format"] = kFormat;
  json["revision"] = ++revision_;
  const std::string text =
      json.dump(1, ' ', false, nlohmann::json::error_handler_t::replace) + "\n";
  KF_TRY(files_.Replace(dir_ + kTwinName, TwinOf(text)));
  // The change is made now, whatever becomes of the second copy.
  if (const Status second = files_.Replace(dir_ + kName, text); !second.ok()) {
    log::Warn("{}; {} stands in for it", second.message(), dir_ + kTwinName);
  }
  return {};
}

std::string DataFolder::ShardName(size_t shard) const {
  return fmt::format("{}_{}", Get(&FolderRecord::id), shard);
}

std::string DataFolder::ShardDir(size_t shard) const {
  return fmt::format("{}/shard-{}", dir_, shard);
}

}  // namespace keyferry::migrate
