// The read-only HTTP port. It answers one request on each connection, on threads of its own.
#pragma once

#include <memory>
#include <string>

#include "proxy/net/listener.h"

namespace keyferry::web {

// What is shown. Called from any thread.
class Site {
 public:
  virtual ~Site() = default;
  virtual Result<std::string> StatusJson() = 0;
  virtual std::string Metrics() = 0;
  virtual Status Health() = 0;
  virtual Status Readiness() = 0;
  // All that the page draws, as JSON.
  virtual std::string PageJson() = 0;
};

class Server {
 public:
  static constexpr size_t kMaxRequestBytes = 16 << 10;
  static constexpr Millis kRequestTimeout = std::chrono::seconds(5);
  static constexpr Millis kResponseTimeout = std::chrono::seconds(10);
  // One more closes the oldest, so idle connections cannot lock a scraper out.
  static constexpr size_t kMaxConnections = 64;

  // `site` outlives the server.
  Server(std::unique_ptr<net::Listener> listener, Site& site);

 private:
  net::Acceptor acceptor_;
};

}  // namespace keyferry::web
