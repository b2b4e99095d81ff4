#include "migrate/handover/joint_promise.h"

#include <nlohmann/json.hpp>

namespace keyferry::migrate {
namespace {

constexpr int kPromiseFormat = 1;
constexpr size_t kMaxPromiseBytes = 64 << 10;

}  // namespace

Status JointPromise::Load() {
  const auto text = files_.ReadWhole(path_, kMaxPromiseBytes);
  if (text.status().Is(Code::kGone)) return {};
  KF_TRY(text);
  try {
    const auto json = nlohmann::json::parse(*text);
    if (const int format = json.at("format").get<int>(); format > kPromiseFormat) {
      return Error(Code::kFailed, "{} has format {}; use the newer keyferry that wrote it", path_,
                   format);
    }
    terms_.Set(JointReport{.id = json.at("id").get<std::string>(),
                           .decider = json.at("decider").get<std::string>(),
                           .pause_ends = FromUnixMs(json.at("pause_ends").get<int64_t>()),
                           .dismissed = json.at("dismissed").get<bool>()});
  } catch (const std::exception& error) {
    return Error(Code::kDamaged,
                 "{} is damaged; delete it only if the clients have not been moved: {}", path_,
                 error.what());
  }
  return {};
}

Status JointPromise::Make(const JointReport& terms) {
  const nlohmann::json json = {{"format", kPromiseFormat},
                               {"id", terms.id},
                               {"decider", terms.decider},
                               {"pause_ends", ToUnixMs(terms.pause_ends)},
                               {"dismissed", terms.dismissed}};
  KF_TRY(files_.Replace(path_,
                        json.dump(-1, ' ', true, nlohmann::json::error_handler_t::replace) + "\n"));
  terms_.Set(terms);
  return {};
}

Status JointPromise::Withdraw() {
  KF_TRY(files_.Remove(path_));
  KF_TRY(files_.SyncDir(io::FolderOf(path_)));
  terms_.Set(std::nullopt);
  return {};
}

}  // namespace keyferry::migrate
