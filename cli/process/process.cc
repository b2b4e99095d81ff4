#include "cli/process/process.h"

#include <fcntl.h>
#include <malloc.h>
#include <sys/resource.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <cerrno>
#include <csignal>
#include <string_view>

namespace keyferry::cli {
namespace {

// timeout(1) and its kin signal the process and then its group, which is one request to stop.
constexpr Millis kSameSignal{50};

std::atomic<net::Loop*> loop_to_stop = nullptr;
std::atomic<SteadyTime> first_signal = SteadyTime();

// RequestStop sets an atomic and wakes the loop, both of which a handler may do.
void OnSignal(int signal) {
  const int saved_errno = errno;
  SteadyTime first;
  if (!first_signal.compare_exchange_strong(first, SteadyNow()) && Since(first) > kSameSignal) {
    _exit(kExitBySignal + signal);
  }
  if (net::Loop* loop = loop_to_stop) loop->RequestStop();
  errno = saved_errno;
}

// The first process of a container ignores any signal for which it has no handler.
void EndOnSignalsAsInit() {
  if (getpid() != 1) return;
  for (const int number : {SIGINT, SIGTERM}) {
    std::signal(number, [](int signal) { _exit(kExitBySignal + signal); });
  }
}

// Otherwise the first file that we open would get the log's lines.
void FillStandardDescriptors() {
  for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; ++fd) {
    if (fcntl(fd, F_GETFD) < 0) open("/dev/null", O_RDWR);
  }
}

}  // namespace

void PrepareProcess() {
  FillStandardDescriptors();
  EndOnSignalsAsInit();
  std::signal(SIGPIPE, SIG_IGN);
  std::signal(SIGXFSZ, SIG_IGN);
  rlimit files{};
  if (getrlimit(RLIMIT_NOFILE, &files) != 0) return;
  files.rlim_cur = files.rlim_max;
  setrlimit(RLIMIT_NOFILE, &files);
}

void GiveBackFreeMemory() { malloc_trim(0); }

void HidePasswords(std::span<char*> args) {
  bool password_is_next = false;
  for (char* arg : args) {
    const std::string_view text = arg;
    const size_t equals = std::min(text.find('='), text.size());
    const bool password_flag =
        text.starts_with("--") && (text.substr(0, equals).ends_with("-password") ||
                                   text.substr(0, equals).ends_with("-token"));
    const size_t scheme_end = text.find("://");
    const size_t login_end = text.rfind('@');
    if (password_is_next) {
      std::fill(arg, arg + text.size(), '*');
    } else if (password_flag && equals < text.size()) {
      std::fill(arg + equals + 1, arg + text.size(), '*');
    } else if (login_end != std::string_view::npos && scheme_end < login_end) {
      std::fill(arg + scheme_end + 3, arg + login_end, '*');
    }
    password_is_next = password_flag && equals == text.size();
  }
}

StopOnSignal::StopOnSignal(net::Loop& loop) {
  loop_to_stop = &loop;
  std::signal(SIGINT, OnSignal);
  std::signal(SIGTERM, OnSignal);
  if (std::signal(SIGHUP, OnSignal) == SIG_IGN) std::signal(SIGHUP, SIG_IGN);  // Under nohup.
}

StopOnSignal::~StopOnSignal() { loop_to_stop = nullptr; }

}  // namespace keyferry::cli
