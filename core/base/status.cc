#include "core/base/status.h"

namespace keyferry {

Status::Status(Code code, std::string message)
    : error_(std::make_shared<const Detail>(Detail{code, std::move(message)})) {}

const std::string& Status::message() const {
  static const std::string kNone;
  return ok() ? kNone : error_->message;
}

Status Status::In(std::string_view context) const {
  return ok() ? Status() : Error(code(), "{}: {}", context, message());
}

Status Status::As(Code new_code) const { return ok() ? Status() : Status(new_code, message()); }

}  // namespace keyferry
