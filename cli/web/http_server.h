// The read-only HTTP port, on Boost.Beast. One thread serves all the connections, and answers one
// request on each.
#pragma once

#include <memory>

#include "cli/web/site.h"
#include "core/net/listener.h"

namespace keyferry::web {

class HttpServer {
 public:
  static constexpr size_t kMaxRequestBytes = 16 << 10;
  static constexpr Millis kRequestTimeout = std::chrono::seconds(5);
  static constexpr Millis kResponseTimeout = std::chrono::seconds(10);
  // One more closes the oldest, so idle connections cannot lock a scraper out, nor take the file
  // descriptors that the migration needs.
  static constexpr size_t kMaxConnections = 64;

  // `listener` is on TCP, and `site` outlives the server.
  HttpServer(std::unique_ptr<net::Listener> listener, Site& site);
  // Closes the port and every connection.
  ~HttpServer();

 private:
  class Service;
  std::unique_ptr<Service> service_;
};

}  // namespace keyferry::web
