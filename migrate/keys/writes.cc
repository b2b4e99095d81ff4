#include "migrate/keys/writes.h"

namespace keyferry::migrate {

namespace {

constexpr size_t kSmallStringBytes = 4 << 10;
constexpr size_t kBytesPerMset = 16 << 10;

}  // namespace

Writes::~Writes() {
  if (flying_->size() > 0) target_.Disconnect();
}

Status Writes::Use(Db db) {
  const Db target_db = selection_.Mapped(db);
  if (target_db == gathering_->db()) return {};
  KF_TRY(Flush());
  for (Requests& lot : lots_) lot.Reset(target_db);
  return {};
}

Result<bool> Writes::GatherString(std::string_view key, rdb::Value& value) {
  if (value.kind() != rdb::Kind::kString || target_.cluster()) return false;
  KF_ASSIGN(const auto text, value.String(kSmallStringBytes));
  if (!text) return false;
  resp::AppendBulk(strings_, key);
  resp::AppendBulk(strings_, *text);
  ++string_count_;
  if (strings_.size() >= kBytesPerMset) EndStrings();
  return true;
}

void Writes::EndStrings() {
  if (string_count_ == 0) return;
  std::string& out = gathering_->Open(Slot{});
  resp::AppendHeader(out, '*', 1 + 2 * std::exchange(string_count_, 0));
  resp::AppendBulk(out, "MSET");
  out += strings_;
  strings_.clear();
}

Status Writes::Send() {
  std::swap(gathering_, flying_);
  Requests& earlier = *gathering_;
  KF_TRY(target_.Dispatch(*flying_));
  KF_ASSIGN(const bool answered, target_.Collect(earlier));
  if (answered) {
    KF_TRY(earlier.FirstError().In(target_.name()));
    earlier.Reset(earlier.db());
    return {};
  }
  // Lots share no key, so some of the earlier one may be sent again after the later one.
  KF_TRY(target_.Collect(*flying_));
  KF_TRY(Finish(earlier));
  return Finish(*flying_);
}

Status Writes::Flush() {
  EndStrings();
  if (flying_->size() > 0) {
    KF_TRY(target_.Collect(*flying_));
    KF_TRY(Finish(*flying_));
  }
  return Finish(*gathering_);
}

Status Writes::Finish(Requests& lot) {
  KF_TRY(target_.Run(lot));
  lot.Reset(lot.db());
  return {};
}

}  // namespace keyferry::migrate
