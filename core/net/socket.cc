#include "core/net/socket.h"

#include <fcntl.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <sys/un.h>
#include <unistd.h>

#include <array>
#include <cstring>
#include <system_error>

#include "core/base/text.h"
#include "core/net/handle.h"

namespace keyferry::net {
namespace {

// A peer that has vanished is noticed after a minute.
constexpr int kKeepAliveIdleSeconds = 30;
constexpr int kKeepAliveIntervalSeconds = 10;
constexpr int kKeepAliveProbes = 3;

using EndpointList = Result<std::vector<Endpoint>>;

config::HostPort NameOf(int fd, int (*query)(int, sockaddr*, socklen_t*)) {
  sockaddr_storage storage{};
  socklen_t size = sizeof(storage);
  auto* address = reinterpret_cast<sockaddr*>(&storage);
  if (query(fd, address, &size) != 0 || storage.ss_family == AF_UNIX) return {};
  std::array<char, NI_MAXHOST> host{};
  std::array<char, NI_MAXSERV> port{};
  getnameinfo(address, size, host.data(), host.size(), port.data(), port.size(),
              NI_NUMERICHOST | NI_NUMERICSERV);
  return {host.data(), ParseInt<uint16_t>(port.data()).value_or(0)};
}

EndpointList LookUp(const config::HostPort& address, int flags) {
  const addrinfo hints{.ai_flags = flags | AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  const int error =
      getaddrinfo(address.host.c_str(), std::to_string(address.port).c_str(), &hints, &found);
  if (error == EAI_SYSTEM) return SocketError(errno);
  if (error == EAI_AGAIN) return Status(Code::kRetry, "the host name could not be resolved");
  if (error != 0) return Status(Code::kRetry, "no such host");
  std::vector<Endpoint> endpoints;
  for (const addrinfo* entry = found; entry != nullptr; entry = entry->ai_next) {
    Endpoint& endpoint = endpoints.emplace_back();
    std::memcpy(&endpoint.storage, entry->ai_addr, entry->ai_addrlen);
    endpoint.size = entry->ai_addrlen;
  }
  freeaddrinfo(found);
  return endpoints;
}

// getaddrinfo cannot be cancelled, and libuv's pool would be waited for at exit. So it runs in a
// thread that nobody joins.
EndpointList LookUpInBackground(Loop& loop, const config::HostPort& address, Millis timeout) {
  struct Query {
    Notifier answered;
    std::atomic<bool> done = false;
    EndpointList answer = Status(Code::kRetry, "the host name could not be resolved in time");
  };
  const auto query = std::make_shared<Query>();
  const Status unanswered = query->answer.status();
  const Notifier::Subscription subscription(query->answered, loop);
  try {
    std::thread([query, address] {
      query->answer = LookUp(address, 0);
      query->done = true;
      query->answered.Notify();
    }).detach();
  } catch (const std::system_error&) {
    return Status(Code::kRetry, "no thread could be started to resolve the host name");
  }
  const Status waited = loop.WaitUntil([&] { return query->done.load(); }, timeout);
  if (waited.Is(Code::kTimeout)) return unanswered;
  KF_TRY(waited);
  return std::move(query->answer);
}

Result<Socket> DialEndpoint(Loop& loop, const Endpoint& endpoint, Millis timeout) {
  KF_ASSIGN(Socket socket, Socket::Open(endpoint.family()));
  if (connect(socket.fd(), endpoint.get(), endpoint.size) == 0) return socket;
  if (errno != EINPROGRESS) return SocketError(errno);
  const Status waited = socket.Await(loop, Socket::Ready::kToWrite, timeout);
  if (waited.Is(Code::kTimeout)) return SocketError(ETIMEDOUT);
  KF_TRY(waited);
  KF_TRY(socket.DialOutcome());
  return socket;
}

}  // namespace

Socket::~Socket() {
  if (fd_ >= 0) close(fd_);
}

Result<Socket> Socket::Open(int family) {
  const int fd = socket(family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
  if (fd < 0) return SocketError(errno);
  return Socket(fd);
}

config::HostPort Socket::local() const { return NameOf(fd_, getsockname); }

config::HostPort Socket::peer() const { return NameOf(fd_, getpeername); }

void Socket::TuneTcp() const {
  const auto set = [this](int level, int name, int value) {
    setsockopt(fd_, level, name, &value, sizeof(value));
  };
  set(IPPROTO_TCP, TCP_NODELAY, 1);
  set(SOL_SOCKET, SO_KEEPALIVE, 1);
  set(IPPROTO_TCP, TCP_KEEPIDLE, kKeepAliveIdleSeconds);
  set(IPPROTO_TCP, TCP_KEEPINTVL, kKeepAliveIntervalSeconds);
  set(IPPROTO_TCP, TCP_KEEPCNT, kKeepAliveProbes);
}

Status Socket::DialOutcome() const {
  int error = 0;
  socklen_t size = sizeof(error);
  getsockopt(fd_, SOL_SOCKET, SO_ERROR, &error, &size);
  if (error != 0) return SocketError(error);
  // Dialling a free local port often enough ends in a connection to oneself, which holds the port.
  const config::HostPort here = local();
  return here.port != 0 && here == peer() ? SocketError(ECONNREFUSED) : Status();
}

Status Socket::Await(Loop& loop, Ready ready, Millis timeout) const {
  KF_ASSIGN(const Owned<uv_poll_t> poll, NewPoll(loop, *this));
  bool fired = false;
  poll->data = &fired;
  uv_poll_start(poll.get(), ready == Ready::kToRead ? UV_READABLE : UV_WRITABLE,
                [](uv_poll_t* handle, int, int) { *static_cast<bool*>(handle->data) = true; });
  return loop.WaitUntil([&] { return fired; }, timeout);
}

Status SocketError(int error) {
  if (error == EPIPE) return {Code::kRetry, "connection closed"};
  if (error == ENOENT) return {Code::kRetry, "no such socket"};
  std::string phrase = std::generic_category().message(error);
  phrase[0] = ToLower(phrase[0]);
  return {Code::kRetry, phrase};
}

Result<Endpoint> UnixEndpoint(const std::string& path) {
  Endpoint endpoint;
  auto& address = reinterpret_cast<sockaddr_un&>(endpoint.storage);
  std::string reachable = path;
  const size_t slash = path.rfind('/');
  if (path.size() >= sizeof(address.sun_path) && slash != std::string::npos) {
    const int folder = open(path.substr(0, slash + 1).c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC);
    if (folder < 0) return SocketError(errno);
    endpoint.folder = Socket(folder);
    reachable = fmt::format("/proc/self/fd/{}{}", folder, path.substr(slash));
  }
  if (reachable.size() >= sizeof(address.sun_path)) {
    return Status(Code::kUsage, "the socket's name is too long");
  }
  address.sun_family = AF_UNIX;
  reachable.copy(address.sun_path, reachable.size());
  endpoint.size = sizeof(address);
  return endpoint;
}

EndpointList ResolveNumeric(const config::HostPort& address) {
  return LookUp(address, AI_NUMERICHOST);
}

EndpointList Resolve(Loop& loop, const config::HostPort& address, Millis timeout) {
  EndpointList numeric = ResolveNumeric(address);
  if (numeric.ok()) return numeric;
  return LookUpInBackground(loop, address, timeout);
}

Result<Socket> Dial(Loop& loop, const config::Address& address, Millis timeout) {
  if (address.kind == config::Address::Kind::kUnix) {
    KF_ASSIGN(const Endpoint endpoint, UnixEndpoint(address.path));
    return DialEndpoint(loop, endpoint, timeout);
  }
  if (address.kind != config::Address::Kind::kTcp) {
    return Status(Code::kUsage, "not the address of a server");
  }
  const SteadyTime end = SteadyNow() + std::min(timeout, kForever);
  KF_ASSIGN(const auto endpoints, Resolve(loop, address.tcp, timeout));
  Status failure;
  auto left = static_cast<int64_t>(endpoints.size());
  for (const Endpoint& endpoint : endpoints) {
    // An address that swallows packets must leave time for the others.
    Result<Socket> socket = DialEndpoint(loop, endpoint, Until(end) / left--);
    if (!socket.status().temporary()) return socket;
    failure = socket.status();
  }
  return failure;
}

}  // namespace keyferry::net
