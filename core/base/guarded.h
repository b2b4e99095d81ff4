#pragma once

#include <mutex>
#include <utility>

namespace keyferry {

// A value that several threads share.
template <typename T>
class Guarded {
 public:
  [[nodiscard]] T Get() const {
    const std::lock_guard lock(mutex_);
    return value_;
  }
  void Set(T value) {
    const std::lock_guard lock(mutex_);
    value_ = std::move(value);
  }
  // Calls `use` with the value, under the lock.
  template <typename Use>
  auto With(Use use) {
    const std::lock_guard lock(mutex_);
    return use(value_);
  }

 private:
  mutable std::mutex mutex_;
  T value_{};
};

}  // namespace keyferry
