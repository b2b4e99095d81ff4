// The running process's end of the control socket, and of the --control port.
#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <optional>

#include "cli/control/messages.h"
#include "core/net/listener.h"

namespace keyferry::cli::control {

inline constexpr size_t kMaxClients = 64;
inline constexpr size_t kMaxHttpClients = 128;
// A gateway lists its connections in one.
inline constexpr size_t kMaxRequestBytes = size_t{4} << 20;

// A job's way to its client.
struct Channel {
  // Sends a reply ahead of the last. Waits while the client is far behind.
  std::function<void(const ControlReply&)> emit;
  // Says that the job is ready, and waits for the client to say go. kFailed if the client says no,
  // and kGone if it is not heard.
  std::function<Status(Millis timeout)> await_go;
};

class ControlServer {
 public:
  // Runs on a thread of its own, whose loop is stopped if the client goes away.
  using Handler = std::function<ControlReply(net::Loop&, const Request&, const Channel&)>;

  // `socket` may be null.
  ControlServer(std::unique_ptr<net::Listener> socket, Handler handler);
  // Does nothing if `options` names no port.
  Status OpenPort(const config::ControlOptions& options);
  // Stops the requests that are under way, and gives their last replies time to leave.
  ~ControlServer();

 private:
  enum class Manner {
    kLines,
    kLinesWithBeats,  // An empty reply each second, by which a client can tell a dead link.
    kOneResponse,     // Every go is taken as given.
  };

  void Converse(net::Stream& client, Manner manner);
  void ConverseInHttp(net::Stream& client, const config::ControlOptions& options);
  void Serve(net::Stream& client, const Result<Request>& request, Manner manner);
  void Relay(net::Stream& client, const Request& request, Manner manner);

  Handler handler_;
  std::atomic<bool> closing_ = false;
  std::atomic<int> requests_ = 0;
  net::Notifier changes_;
  std::optional<net::Acceptor> socket_;
  std::optional<net::Acceptor> port_;
};

}  // namespace keyferry::cli::control
