// The process's log, on standard error. Safe from any thread. Control characters are escaped.
#pragma once

#include <fmt/core.h>

#include <string_view>
#include <utility>

namespace keyferry::log {

enum class Level { kDebug, kInfo, kWarn, kError };

// Goes to spdlog's default logger, which cli/ sets up.
void Write(Level level, std::string_view message);

// The calling thread's lines begin with this, unless it is empty. It must outlast its use.
void SetSubject(std::string_view subject);

template <typename... Args>
void Debug(fmt::format_string<Args...> format, Args&&... args) {
  Write(Level::kDebug, fmt::format(format, std::forward<Args>(args)...));
}
template <typename... Args>
void Info(fmt::format_string<Args...> format, Args&&... args) {
  Write(Level::kInfo, fmt::format(format, std::forward<Args>(args)...));
}
template <typename... Args>
void Warn(fmt::format_string<Args...> format, Args&&... args) {
  Write(Level::kWarn, fmt::format(format, std::forward<Args>(args)...));
}

}  // namespace keyferry::log
