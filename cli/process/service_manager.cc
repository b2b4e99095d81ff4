#include "cli/process/service_manager.h"

#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <cerrno>
#include <cstddef>
#include <cstdlib>
#include <cstring>
#include <utility>

#include "core/base/log.h"
#include "core/base/text.h"

namespace keyferry::cli {
namespace {

// systemd drops a datagram of over 4 KiB, and Printable may write four bytes for one.
constexpr size_t kMaxStatusBytes = 900;

// Gives errno, or 0. A name that starts with @ is in the abstract namespace.
int SendDatagram(const std::string& name, const std::string& text) {
  sockaddr_un address{.sun_family = AF_UNIX};
  if (name.size() >= sizeof address.sun_path) return ENAMETOOLONG;
  name.copy(address.sun_path, name.size());
  if (name.starts_with('@')) address.sun_path[0] = '\0';
  const int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
  if (fd < 0) return errno;
  const ssize_t sent =
      sendto(fd, text.data(), text.size(), 0, reinterpret_cast<sockaddr*>(&address),
             offsetof(sockaddr_un, sun_path) + name.size());
  const int error = sent < 0 ? errno : 0;
  close(fd);
  return error;
}

}  // namespace

ServiceManager::ServiceManager() {
  if (const char* name = std::getenv("NOTIFY_SOCKET")) socket_name_ = name;
}

void ServiceManager::Tell(std::string_view status, bool ready) {
  if (!present()) return;
  const int error =
      SendDatagram(socket_name_, fmt::format("{}STATUS={}\n", ready ? "READY=1\n" : "",
                                             Printable(status.substr(0, kMaxStatusBytes))));
  if (error != 0 && !std::exchange(warned_, true)) {
    log::Warn("cannot tell the service manager at NOTIFY_SOCKET: {}", std::strerror(error));
  }
}

}  // namespace keyferry::cli
