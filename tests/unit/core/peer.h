// The other end of a connection under test.
#pragma once

#include "core/net/listener.h"

namespace keyferry::net {

using namespace std::chrono_literals;

inline constexpr Millis kTimeout = 20s;

// A server on a free loopback port.
class Peer {
 public:
  explicit Peer(Acceptor::Handler handler, size_t max_connections = 8)
      : acceptor_(std::move(*Listener::OnTcp({"127.0.0.1", 0})),
                  {"peer", max_connections, "-ERR max number of clients reached\r\n"},
                  std::move(handler)) {}
  [[nodiscard]] config::Address address() const { return {.tcp = acceptor_.address()}; }

 private:
  Acceptor acceptor_;
};

}  // namespace keyferry::net
