#include "core/net/listener.h"

#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include <atomic>
#include <list>
#include <system_error>

#include "core/base/log.h"
#include "core/net/handle.h"

namespace keyferry::net {
namespace {

constexpr Millis kResolveTimeout = std::chrono::seconds(5);
constexpr Millis kReapPeriod = std::chrono::seconds(1);
constexpr Millis kPauseAfterError{200};
constexpr int kAcceptsAtOnce = 64;

// A connection has its socket, and its loop has five more.
constexpr size_t kFilesPerConnection = 6;

// Counts a connection to a public port, for as long as the result lives. Null if there is no room.
std::shared_ptr<void> AdmitStranger() {
  static std::atomic<size_t> open = 0;
  std::shared_ptr<void> place(&open, [](void*) { --open; });
  rlimit files{RLIM_INFINITY, RLIM_INFINITY};
  getrlimit(RLIMIT_NOFILE, &files);
  return ++open * kFilesPerConnection <= files.rlim_cur / 3 ? place : nullptr;
}

Result<Socket> Bind(const Endpoint& endpoint) {
  KF_ASSIGN(Socket socket, Socket::Open(endpoint.family()));
  const int on = 1;
  setsockopt(socket.fd(), SOL_SOCKET, SO_REUSEADDR, &on, sizeof(on));
  // On Linux the socket's file takes this mode, so it is never open to others.
  if (endpoint.family() == AF_UNIX) fchmod(socket.fd(), S_IRUSR | S_IWUSR);
  if (bind(socket.fd(), endpoint.get(), endpoint.size) != 0 ||
      listen(socket.fd(), SOMAXCONN) != 0) {
    return SocketError(errno);
  }
  return socket;
}

Result<Socket> BindTcp(const config::HostPort& address) {
  Loop loop;
  KF_ASSIGN(const auto endpoints, Resolve(loop, address, kResolveTimeout));
  // For a name with both kinds of address, IPv4 is the one that every client tries.
  for (const Endpoint& endpoint : endpoints) {
    if (endpoint.family() == AF_INET) return Bind(endpoint);
  }
  return Bind(endpoints.front());
}

Result<Socket> BindUnix(const std::string& path) {
  KF_ASSIGN(const Endpoint endpoint, UnixEndpoint(path));
  struct stat existing {};
  if (lstat(path.c_str(), &existing) == 0 && S_ISSOCK(existing.st_mode)) unlink(path.c_str());
  return Bind(endpoint);
}

Status CannotListen(const Status& cause, std::string_view place) {
  return Error(Code::kFailed, "cannot listen on {}: {}", place, cause.message());
}

}  // namespace

struct Listener::Accepting {
  void Watch() {
    uv_poll_start(poll.get(), UV_READABLE, [](uv_poll_t* handle, int, int) {
      static_cast<Accepting*>(handle->data)->AcceptSome();
    });
  }

  void AcceptSome() {
    for (int i = 0; i < kAcceptsAtOnce; ++i) {
      const int accepted = accept4(fd, nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC);
      if (accepted >= 0) {
        take(Socket(accepted));
        continue;
      }
      if (errno == EAGAIN || errno == EINTR || errno == ECONNABORTED) return;
      fail(SocketError(errno));
      uv_poll_stop(poll.get());
      uv_timer_start(
          pause.get(), [](uv_timer_t* timer) { static_cast<Accepting*>(timer->data)->Watch(); },
          kPauseAfterError.count(), 0);
      return;
    }
  }

  int fd;
  std::function<void(Socket)> take;
  std::function<void(Status)> fail;
  Owned<uv_poll_t> poll;
  Owned<uv_timer_t> pause;
};

Listener::Listener(Socket socket, std::string path)
    : socket_(std::move(socket)), path_(std::move(path)) {}

Status Listener::AcceptOn(Loop& loop, std::function<void(Socket)> take,
                          std::function<void(Status)> fail) {
  KF_ASSIGN(Owned<uv_poll_t> poll, NewPoll(loop, socket_));
  accepting_.reset(new Accepting{socket_.fd(), std::move(take), std::move(fail), std::move(poll),
                                 Owned<uv_timer_t>(new uv_timer_t{})});
  uv_timer_init(loop.raw(), accepting_->pause.get());
  accepting_->poll->data = accepting_->pause->data = accepting_.get();
  accepting_->Watch();
  return {};
}

Result<std::unique_ptr<Listener>> Listener::OnTcp(const config::HostPort& address) {
  Result<Socket> socket = BindTcp(address);
  if (!socket.ok()) return CannotListen(socket.status(), address.ToString());
  return std::unique_ptr<Listener>(new Listener(std::move(*socket), ""));
}

Result<std::unique_ptr<Listener>> Listener::OnUnix(const std::string& path) {
  Result<Socket> socket = BindUnix(path);
  if (!socket.ok()) return CannotListen(socket.status(), path);
  return std::unique_ptr<Listener>(new Listener(std::move(*socket), path));
}

Listener::~Listener() {
  if (!path_.empty()) unlink(path_.c_str());
}

Result<Socket> Listener::Accept(Loop& loop, Millis timeout) {
  const SteadyTime end = SteadyNow() + std::min(timeout, kForever);
  while (true) {
    KF_TRY(socket_.Await(loop, Socket::Ready::kToRead, Until(end)));
    const int fd = accept4(socket_.fd(), nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (fd >= 0) return Socket(fd);
    if (errno != EAGAIN && errno != EINTR && errno != ECONNABORTED) return SocketError(errno);
  }
}

Acceptor::Acceptor(std::unique_ptr<Listener> listener, Options options, Handler handler)
    : listener_(std::move(listener)),
      options_(std::move(options)),
      handler_(std::move(handler)),
      worker_(options_.name, [this](Loop& loop) { Run(loop); }) {}

void Acceptor::Run(Loop& loop) {
  std::list<Worker> connections;
  while (!loop.stopping()) {
    Result<Socket> accepted = listener_->Accept(loop, connections.empty() ? kForever : kReapPeriod);
    connections.remove_if([](const Worker& worker) { return worker.finished(); });
    if (!accepted.ok()) {
      if (accepted.status().Is(Code::kRetry)) loop.Sleep(kPauseAfterError).Ignore();
      continue;
    }
    const auto place = options_.public_port ? AdmitStranger() : nullptr;
    if (connections.size() >= options_.max_connections || (options_.public_port && !place)) {
      send(accepted->fd(), options_.refusal.data(), options_.refusal.size(), MSG_NOSIGNAL);
      continue;
    }
    const auto socket = std::make_shared<Socket>(std::move(*accepted));
    try {
      connections.emplace_back(options_.name, [this, socket, place](Loop& own) {
        const auto stream = Stream::Adopt(own, std::move(*socket));
        if (stream.ok()) handler_(**stream);
      });
    } catch (const std::system_error& error) {
      log::Warn("{}: no thread for a new connection: {}", options_.name, error.what());
    }
  }
  for (Worker& connection : connections) connection.loop().RequestStop();
}

}  // namespace keyferry::net
