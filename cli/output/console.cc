#include "cli/output/console.h"

#include <poll.h>
#include <spdlog/sinks/base_sink.h>
#include <spdlog/spdlog.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <cstdio>
#include <cstring>
#include <mutex>

#include "config/values.h"
#include "core/base/text.h"

namespace keyferry::cli {
namespace {

constexpr std::string_view kEraseLine = "\r\x1b[K";
constexpr size_t kDefaultColumns = 80;
constexpr size_t kMaxAnswerBytes = 64;
constexpr int kAnswerPollMs = 100;

std::mutex console_mutex;
std::string live_text;
int output_errno = 0;

void WriteError(std::string_view text) { std::fwrite(text.data(), 1, text.size(), stderr); }

// One less than the width, since a line that wraps cannot be erased. A character beyond ASCII
// may be two columns wide.
std::string FitToTerminal(std::string text) {
  winsize size{};
  const bool known = ioctl(STDERR_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_col > 0;
  const size_t columns = known ? size.ws_col : kDefaultColumns;
  size_t used = 0;
  for (size_t i = 0; i < text.size(); ++i) {
    const auto byte = static_cast<uint8_t>(text[i]);
    used += byte < 0x80 ? 1 : byte >= 0xc0 ? 2 : 0;
    if (used >= columns) text.resize(i);
  }
  return text;
}

class ConsoleSink : public spdlog::sinks::base_sink<std::mutex> {
  void sink_it_(const spdlog::details::log_msg& message) override {
    spdlog::memory_buf_t line;
    formatter_->format(message, line);
    Tell({line.data(), line.size()});
  }
  void flush_() override {}
};

}  // namespace

void SetUpLog(config::LogLevel level) {
  static constexpr std::array kLevels = {spdlog::level::debug, spdlog::level::info,
                                         spdlog::level::warn, spdlog::level::err};
  auto logger = std::make_shared<spdlog::logger>("keyferry", std::make_shared<ConsoleSink>());
  logger->set_pattern(LiveLine::Available() ? "%T %-7l %v" : "%Y-%m-%dT%T.%e%z %l %v");
  logger->set_level(kLevels.at(static_cast<size_t>(level)));
  spdlog::set_default_logger(std::move(logger));
}

void Print(std::string_view text) {
  static const bool kOnTerminal = isatty(STDOUT_FILENO) == 1;
  const std::lock_guard lock(console_mutex);
  const bool shares_line = kOnTerminal && !live_text.empty();
  if (shares_line) WriteError(kEraseLine);
  const bool written = std::fwrite(text.data(), 1, text.size(), stdout) == text.size();
  if ((!written || std::fflush(stdout) != 0) && output_errno == 0) output_errno = errno;
  if (shares_line && text.ends_with('\n')) WriteError(live_text);
}

Status OutputStatus() {
  const std::lock_guard lock(console_mutex);
  if (output_errno == 0) return {};
  return Error(output_errno == EPIPE ? Code::kStopped : Code::kFailed,
               "cannot write to standard output: {}", std::strerror(output_errno));
}

void Tell(std::string_view text) {
  const std::lock_guard lock(console_mutex);
  WriteError(live_text.empty() ? std::string(text)
                               : fmt::format("{}{}{}", kEraseLine, text, live_text));
}

bool CanAsk() { return isatty(STDIN_FILENO) == 1; }

bool Confirm(net::Loop& loop, std::string_view question) {
  Tell(fmt::format("{} [y/N] ", question));
  std::string answer;
  char next = 0;
  while (next != '\n' && answer.size() < kMaxAnswerBytes && !loop.stopping()) {
    pollfd input{.fd = STDIN_FILENO, .events = POLLIN};
    if (poll(&input, 1, kAnswerPollMs) <= 0) continue;
    if (read(STDIN_FILENO, &next, 1) != 1) break;
    answer += next;
  }
  if (next != '\n' || !CanAsk()) Tell("\n");
  const std::string word = config::Lowercase(config::Trim(answer));
  return !loop.stopping() && (word == "y" || word == "yes");
}

bool LiveLine::Available() {
  static const bool kAvailable = [] {
    const char* terminal = std::getenv("TERM");
    return isatty(STDERR_FILENO) == 1 &&
           (terminal == nullptr || std::strcmp(terminal, "dumb") != 0);
  }();
  return kAvailable;
}

void LiveLine::Show(std::string_view text) {
  if (!Available()) return;
  std::string fitted = FitToTerminal(Printable(text));
  const std::lock_guard lock(console_mutex);
  if (fitted == live_text) return;
  live_text = std::move(fitted);
  WriteError(fmt::format("{}{}", kEraseLine, live_text));
}

}  // namespace keyferry::cli
