#include "core/base/log.h"

#include <spdlog/spdlog.h>

#include <array>

#include "core/base/text.h"

namespace keyferry::log {

namespace {
thread_local std::string_view thread_subject;
}  // namespace

void SetSubject(std::string_view subject) { thread_subject = subject; }

void Write(Level level, std::string_view message) {
  static constexpr std::array kLevels = {spdlog::level::debug, spdlog::level::info,
                                         spdlog::level::warn, spdlog::level::err};
  const std::string line =
      Printable(thread_subject) + (thread_subject.empty() ? "" : ": ") + Printable(message);
  spdlog::default_logger_raw()->log(kLevels.at(static_cast<size_t>(level)),
                                    spdlog::string_view_t(line));
}

}  // namespace keyferry::log
