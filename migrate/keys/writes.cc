#include "migrate/keys/writes.h"

namespace keyferry::migrate {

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
