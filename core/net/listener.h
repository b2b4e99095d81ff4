// Taking connections.
#pragma once

#include <functional>
#include <memory>
#include <string>

#include "config/address.h"
#include "core/net/stream.h"

namespace keyferry::net {

// A listening socket. It belongs to no loop, so one thread may open it and another accept.
class Listener {
 public:
  // Port 0 takes a free one. Failures are kFailed.
  static Result<std::unique_ptr<Listener>> OnTcp(const config::HostPort& address);
  // Replaces whatever socket is at `path`, so the caller must own that place. Only our user may
  // connect, and the file is removed with the listener.
  static Result<std::unique_ptr<Listener>> OnUnix(const std::string& path);
  ~Listener();

  // The next connection, for Stream::Adopt on any thread's loop.
  Result<Socket> Accept(Loop& loop, Millis timeout);
  // Has `loop` call `take` with each connection, and `fail` if one cannot be accepted, for as long
  // as the listener lives. From then on it belongs to that loop's thread.
  Status AcceptOn(Loop& loop, std::function<void(Socket)> take, std::function<void(Status)> fail);
  // For a library that accepts by itself. The listener is of no use afterwards.
  Socket TakeSocket() { return std::move(socket_); }

  // The IP address and port that were bound; empty for a Unix socket.
  [[nodiscard]] config::HostPort address() const { return socket_.local(); }

 private:
  struct Accepting;

  Listener(Socket socket, std::string path);

  Socket socket_;
  std::string path_;
  std::unique_ptr<Accepting> accepting_;
};

// Serves each connection of a listener in a thread of its own, so that none holds up another.
// Destroying it stops their loops and joins them all.
class Acceptor {
 public:
  struct Options {
    std::string name;  // Of the threads.
    size_t max_connections = 64;
    std::string refusal;  // Sent to a connection beyond that, which is then closed.
    // Strangers can connect. All such acceptors together keep to a third of the files that the
    // process may open.
    bool public_port = false;
  };
  // The connection is closed when this returns, so it should end with Drain.
  using Handler = std::function<void(Stream&)>;

  Acceptor(std::unique_ptr<Listener> listener, Options options, Handler handler);

  [[nodiscard]] config::HostPort address() const { return listener_->address(); }

 private:
  void Run(Loop& loop);

  std::unique_ptr<Listener> listener_;
  Options options_;
  Handler handler_;
  Worker worker_;
};

}  // namespace keyferry::net
