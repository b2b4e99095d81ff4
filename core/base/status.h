// Errors as values. A Status gathers context on its way up and is logged once.
#pragma once

#include <fmt/core.h>

#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <utility>

namespace keyferry {

enum class Code {
  kOk,
  kUsage,      // The operator's input is wrong.
  kRetry,      // Expected to pass: a cut connection, a server that is loading.
  kTimeout,    // A wait ran out.
  kStopped,    // The thread was asked to stop.
  kTruncated,  // The bytes end too soon.
  kDamaged,    // The bytes are not what the format allows.
  kNoSpace,    // The disk, or our share of it, is full.
  kGone,       // No such file, or a part of the AOF that is no longer held.
  kFailed,     // Will not pass without the operator.
  // The source has something that the target cannot take.
  kUnsupported,
};

class [[nodiscard]] Status {
 public:
  Status() = default;
  Status(Code code, std::string message);

  [[nodiscard]] bool ok() const { return error_ == nullptr; }
  [[nodiscard]] Code code() const { return ok() ? Code::kOk : error_->code; }
  [[nodiscard]] bool Is(Code wanted) const { return code() == wanted; }
  [[nodiscard]] bool temporary() const { return Is(Code::kRetry) || Is(Code::kTimeout); }
  [[nodiscard]] const std::string& message() const;

  // The same error as "context: message". Success stays success.
  Status In(std::string_view context) const;
  // The same message under another code. Success stays success.
  Status As(Code new_code) const;
  // For the rare call whose failure changes nothing.
  void Ignore() const {}

 private:
  struct Detail {
    Code code;
    std::string message;
  };
  std::shared_ptr<const Detail> error_;
};

template <typename... Args>
Status Error(Code code, fmt::format_string<Args...> format, Args&&... args) {
  return {code, fmt::format(format, std::forward<Args>(args)...)};
}

// A value, or the error that stands in its place.
template <typename T>
class [[nodiscard]] Result {
 public:
  Result(Status error) : status_(std::move(error)) {}
  Result(T value) : value_(std::move(value)) {}

  [[nodiscard]] bool ok() const { return value_.has_value(); }
  const Status& status() const& { return status_; }
  Status status() && { return std::move(status_); }
  T& operator*() { return *value_; }
  const T& operator*() const { return *value_; }
  T* operator->() { return &*value_; }
  const T* operator->() const { return &*value_; }

  Result In(std::string_view context) && {
    status_ = status_.In(context);
    return std::move(*this);
  }

 private:
  Status status_;
  std::optional<T> value_;
};

inline const Status& StatusOf(const Status& status) { return status; }
template <typename T>
const Status& StatusOf(const Result<T>& result) {
  return result.status();
}

}  // namespace keyferry

// Returns from the calling function if a Status or Result is an error.
#define KF_TRY(...) KF_TRY_VIA(KF_JOIN(kf_outcome_, __COUNTER__), __VA_ARGS__)

// KF_ASSIGN(auto file, Open(path)); unwraps a Result, or returns its error.
#define KF_ASSIGN(target, ...) KF_ASSIGN_VIA(KF_JOIN(kf_result_, __COUNTER__), target, __VA_ARGS__)
#define KF_JOIN(a, b) KF_JOIN_EXPANDED(a, b)
#define KF_JOIN_EXPANDED(a, b) a##b
// NOLINTBEGIN(bugprone-macro-parentheses): the arguments are declarations.
#define KF_TRY_VIA(outcome, ...)            \
  do {                                      \
    const auto& outcome = (__VA_ARGS__);    \
    if (!outcome.ok()) [[unlikely]]         \
      return ::keyferry::StatusOf(outcome); \
  } while (false)
#define KF_ASSIGN_VIA(result, target, ...) \
  auto result = (__VA_ARGS__);             \
  if (!result.ok()) [[unlikely]]           \
    return result.status();                \
  target = std::move(*result)
// NOLINTEND(bugprone-macro-parentheses)
