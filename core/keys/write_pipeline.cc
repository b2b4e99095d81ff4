#include "core/keys/write_pipeline.h"

namespace keyferry {

namespace {

constexpr size_t kSmallStringBytes = 4 << 10;
constexpr size_t kBytesPerMset = 16 << 10;

}  // namespace

WritePipeline::~WritePipeline() {
  if (!flying_.empty()) target_.Disconnect();
}

Status WritePipeline::Use(Db db) {
  const Db target_db = selection_.Mapped(db);
  if (target_db == gathering_.db()) return {};
  KF_TRY(Flush());
  gathering_.Reset(target_db);
  return {};
}

Result<bool> WritePipeline::GatherString(std::string_view key, rdb::Value& value) {
  if (value.kind() != rdb::Kind::kString || target_.cluster()) return false;
  KF_ASSIGN(const auto text, value.String(kSmallStringBytes));
  if (!text) return false;
  resp::AppendBulk(strings_, key);
  resp::AppendBulk(strings_, *text);
  ++string_count_;
  if (strings_.size() >= kBytesPerMset) EndStrings();
  return true;
}

void WritePipeline::EndStrings() {
  if (string_count_ == 0) return;
  std::string& out = gathering_.Open(Slot{});
  resp::AppendHeader(out, '*', 1 + 2 * std::exchange(string_count_, 0));
  resp::AppendBulk(out, "MSET");
  out += strings_;
  strings_.clear();
}

Status WritePipeline::Send() {
  const Db db = gathering_.db();
  KF_TRY(target_.Dispatch(flying_.emplace_back(std::move(gathering_))));
  gathering_.Reset(db);
  if (flying_.size() <= target_.link_scale()) return {};
  KF_ASSIGN(const bool answered, target_.Collect(flying_.front()));
  if (!answered) return Land();
  KF_TRY(flying_.front().FirstError().In(target_.name()));
  gathering_ = std::move(flying_.front());  // For its buffers.
  gathering_.Reset(db);
  flying_.pop_front();
  return {};
}

// Lots share no key, so a part of an earlier one may be sent again after a later one.
Status WritePipeline::Land() {
  for (Requests& lot : flying_) KF_TRY(target_.Collect(lot));
  for (; !flying_.empty(); flying_.pop_front()) KF_TRY(target_.Run(flying_.front()));
  return {};
}

Status WritePipeline::Flush() {
  EndStrings();
  KF_TRY(Land());
  KF_TRY(target_.Run(gathering_));
  gathering_.Reset(gathering_.db());
  return {};
}

}  // namespace keyferry
