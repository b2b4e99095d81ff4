// Sockets before they belong to a loop.
#pragma once

#include <sys/socket.h>

#include <string>
#include <utility>
#include <vector>

#include "config/address.h"
#include "core/base/status.h"
#include "core/net/loop.h"

namespace keyferry::net {

// Owns a file descriptor. May move between threads.
class Socket {
 public:
  Socket() = default;
  explicit Socket(int fd) : fd_(fd) {}
  Socket(Socket&& other) noexcept : fd_(other.Release()) {}
  Socket& operator=(Socket&& other) noexcept {
    std::swap(fd_, other.fd_);
    return *this;
  }
  ~Socket();

  // A stream socket that does not block and is not inherited.
  static Result<Socket> Open(int family);

  [[nodiscard]] int fd() const { return fd_; }
  int Release() { return std::exchange(fd_, -1); }

  // Empty for a Unix socket.
  [[nodiscard]] config::HostPort local() const;
  [[nodiscard]] config::HostPort peer() const;

  // Small writes leave at once, and a peer that has vanished is noticed.
  void TuneTcp() const;
  // Of a connect that was under way, once the socket is ready to write.
  [[nodiscard]] Status DialOutcome() const;

  enum class Ready { kToRead, kToWrite };
  // Also returns when the socket has an error to report.
  Status Await(Loop& loop, Ready ready, Millis timeout) const;

 private:
  int fd_ = -1;
};

// An address as the kernel takes it.
struct Endpoint {
  sockaddr_storage storage{};
  socklen_t size = 0;
  // A Unix path too long for the kernel is reached through this descriptor of its folder.
  Socket folder;

  [[nodiscard]] const sockaddr* get() const { return reinterpret_cast<const sockaddr*>(&storage); }
  [[nodiscard]] int family() const { return storage.ss_family; }
};

// An errno value as a plain phrase, with the code kRetry.
Status SocketError(int error);

Result<Endpoint> UnixEndpoint(const std::string& path);
// Fails, and asks no name server, unless the host is an IP address.
Result<std::vector<Endpoint>> ResolveNumeric(const config::HostPort& address);
// At least one endpoint. A stop or a timeout does not wait for the name server.
Result<std::vector<Endpoint>> Resolve(Loop& loop, const config::HostPort& address, Millis timeout);

// Connects to a TCP or Unix address.
Result<Socket> Dial(Loop& loop, const config::Address& address, Millis timeout);

}  // namespace keyferry::net
