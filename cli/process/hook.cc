#include "cli/process/hook.h"

#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <cstring>
#include <vector>

#include "cli/process/process.h"

namespace keyferry::cli {
namespace {

constexpr int kUnknownExit = 255;

std::vector<std::string> EnvironmentWith(const std::map<std::string, std::string>& facts) {
  std::vector<std::string> variables;
  for (char** inherited = environ; *inherited != nullptr; ++inherited) {
    const std::string variable = *inherited;
    if (!facts.contains(variable.substr(0, variable.find('=')))) variables.push_back(variable);
  }
  for (const auto& [name, value] : facts) variables.push_back(fmt::format("{}={}", name, value));
  return variables;
}

}  // namespace

Result<Hook> Hook::Start(const std::string& command,
                         const std::map<std::string, std::string>& facts) {
  std::vector<std::string> variables = EnvironmentWith(facts);
  std::vector<char*> environment(variables.size() + 1);
  for (size_t i = 0; i < variables.size(); ++i) environment[i] = variables[i].data();
  std::array<std::string, 3> words = {"/bin/sh", "-c", command};
  const std::array<char*, 4> args = {words[0].data(), words[1].data(), words[2].data(), nullptr};

  // If whoever started us ignored SIGCHLD, the exit status would be thrown away.
  std::signal(SIGCHLD, SIG_DFL);
  sigset_t ignored_here;
  sigemptyset(&ignored_here);
  sigaddset(&ignored_here, SIGPIPE);
  sigaddset(&ignored_here, SIGXFSZ);
  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  posix_spawnattr_setsigdefault(&attributes, &ignored_here);
  posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGDEF);
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, STDERR_FILENO, STDOUT_FILENO);

  pid_t pid = 0;
  const int error =
      posix_spawn(&pid, args[0], &actions, &attributes, args.data(), environment.data());
  posix_spawn_file_actions_destroy(&actions);
  posix_spawnattr_destroy(&attributes);
  if (error != 0) return Error(Code::kFailed, "cannot run /bin/sh: {}", std::strerror(error));
  return Hook(pid);
}

std::optional<int> Hook::Poll() const {
  int status = 0;
  const pid_t ended = waitpid(pid_, &status, WNOHANG);
  if (ended == 0) return std::nullopt;
  if (ended < 0) return kUnknownExit;
  return WIFEXITED(status) ? WEXITSTATUS(status) : kExitBySignal + WTERMSIG(status);
}

}  // namespace keyferry::cli
