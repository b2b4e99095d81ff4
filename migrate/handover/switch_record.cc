#include "migrate/handover/switch_record.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "core/base/crc64.h"

namespace keyferry::migrate {

NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(SwitchRecord::End, address, nodes, watched, was_fenced)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(SwitchRecord::Start, epoch, offset)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(SwitchRecord, id, password, ends, selection, selection_back, leg,
                                   starts, fenced, fenced_runs, finished, must_lower, must_close,
                                   must_run_hook, must_check, stray_keys)

namespace {

constexpr int kSwitchFormat = 1;
constexpr size_t kMaxSwitchBytes = 16 << 20;
constexpr const char* kSwitchName = "/switch.json";
constexpr std::string_view kLegPrefix = "leg-";

std::string ChecksumOf(const nlohmann::json& record) {
  return fmt::format("{:016x}", Crc64(record.dump()));
}

}  // namespace

Status SwitchFile::Load() {
  const std::string path = dir_ + kSwitchName;
  const auto text = files_.ReadWhole(path, kMaxSwitchBytes);
  if (text.status().Is(Code::kGone)) {
    const auto listing = files_.List(dir_);
    const auto is_leg = [](const io::DirEntry& each) { return each.name.starts_with(kLegPrefix); };
    if (!listing.ok() || std::ranges::none_of(*listing, is_leg)) return {};
    return Error(Code::kFailed,
                 "{} is missing, and only it tells which side is serving; put it back", path);
  }
  KF_TRY(text);
  try {
    const auto json = nlohmann::json::parse(*text);
    if (const int format = json.at("format").get<int>(); format > kSwitchFormat) {
      return Error(Code::kFailed, "{} has format {}, which is newer than this keyferry's {}", path,
                   format, kSwitchFormat);
    }
    if (json.at("checksum") != ChecksumOf(json.at("record")))
      throw std::invalid_argument("its checksum is wrong");
    record_.Set(json.at("record").get<SwitchRecord>());
  } catch (const std::exception& error) {
    return Error(Code::kDamaged, "{} is damaged, and only it tells which side is serving: {}", path,
                 error.what());
  }
  return {};
}

Status SwitchFile::Update(const std::function<void(SwitchRecord&)>& change) {
  const std::lock_guard writing(writing_);
  SwitchRecord changed = record();
  change(changed);
  if (changed == record()) return {};
  const nlohmann::json fields = changed;
  const nlohmann::json json = {
      {"format", kSwitchFormat}, {"checksum", ChecksumOf(fields)}, {"record", fields}};
  KF_TRY(files_.Replace(dir_ + kSwitchName, json.dump(1) + "\n"));
  record_.Set(std::move(changed));
  return {};
}

Status SwitchFile::NoteStray(const std::string& key) {
  return Update([&](SwitchRecord& record) {
    if (record.stray_keys.size() < kMostStrayKeys &&
        std::ranges::count(record.stray_keys, key) == 0)
      record.stray_keys.push_back(key);
  });
}

std::string SwitchFile::LegDir(uint64_t leg) const {
  return leg == 0 ? dir_ : fmt::format("{}/{}{}", dir_, kLegPrefix, leg);
}

}  // namespace keyferry::migrate
