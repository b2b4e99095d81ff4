// The running process's end of the control socket.
#pragma once

#include <atomic>
#include <functional>
#include <memory>

#include "cli/control/messages.h"
#include "core/net/listener.h"

namespace keyferry::cli::control {

inline constexpr size_t kMaxClients = 32;
inline constexpr size_t kMaxRequestBytes = size_t{16} << 10;

// A job's way to its client.
struct Channel {
  // Sends a reply ahead of the last. Waits while the client is far behind.
  std::function<void(const ControlReply&)> emit;
  // Says that the job is ready, and waits for the client to say go.
  std::function<Status(Millis timeout)> await_go;
};

class ControlServer {
 public:
  // Runs on a thread of its own, whose loop is stopped if the client goes away.
  using Handler = std::function<ControlReply(net::Loop&, const Request&, const Channel&)>;

  ControlServer(std::unique_ptr<net::Listener> listener, Handler handler);
  // Stops the requests that are under way, and gives their last replies time to leave.
  ~ControlServer();

 private:
  void Converse(net::Stream& client);
  void Relay(net::Stream& client, const Request& request);

  Handler handler_;
  std::atomic<bool> closing_ = false;
  std::atomic<int> requests_ = 0;
  net::Notifier changes_;
  net::Acceptor acceptor_;
};

}  // namespace keyferry::cli::control
