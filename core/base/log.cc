#include "core/base/log.h"

#include <spdlog/spdlog.h>

#include <array>

#include "core/base/text.h"

namespace keyferry::log {

void Write(Level level, std::string_view message) {
  static constexpr std::array kLevels = {spdlog::level::debug, spdlog::level::info,
                                         spdlog::level::warn, spdlog::level::err};
  const std::string line = Printable(message);
  spdlog::default_logger_raw()->log(kLevels.at(static_cast<size_t>(level)),
                                    spdlog::string_view_t(line));
}

}  // namespace keyferry::log
