// A connection over TCP, TLS or a Unix socket. It belongs to its loop's thread.
#pragma once

#include <memory>
#include <string>
#include <string_view>

#include "config/address.h"
#include "core/base/status.h"
#include "core/net/loop.h"
#include "core/net/socket.h"

namespace keyferry::net {

// A refused, cut or closed connection is kRetry. Messages name the cause, not the peer.
class Stream {
 public:
  // Resolves the host afresh, and tries each of its addresses.
  static Result<std::unique_ptr<Stream>> Connect(Loop& loop, const config::Address& address,
                                                 Millis timeout);
  // Takes over a connection that any thread has accepted.
  static Result<std::unique_ptr<Stream>> Adopt(Loop& loop, Socket socket);
  // Closes at once; what is unsent is lost.
  virtual ~Stream() = default;

  // The server's side of a TLS handshake, as the first thing on an adopted connection.
  virtual Status AcceptTls(const config::Tls& settings, Millis timeout) = 0;

  // Received and not yet consumed; valid until the loop next runs. It grows during any wait
  // on the loop, up to 256 KiB, and beyond that only through Fill.
  [[nodiscard]] virtual std::string_view input() const = 0;
  virtual void Consume(size_t bytes) = 0;
  // Waits until input() has grown.
  virtual Status Fill(Millis timeout) = 0;

  // Never waits: what the kernel does not take at once is copied and sent in later waits.
  virtual void Send(std::string_view bytes) = 0;
  [[nodiscard]] virtual size_t unsent() const = 0;
  // Waits until at most `at_most` bytes are unsent.
  virtual Status Drain(size_t at_most, Millis timeout) = 0;

  // Why the connection has ended; ok while it lasts. Input that came before stays readable.
  virtual const Status& state() const = 0;
  virtual Loop& loop() = 0;
  // The other end's IP address and port; empty on a Unix socket.
  [[nodiscard]] virtual const config::HostPort& peer() const = 0;
};

// Stands in for the real network, in tests.
class Network {
 public:
  virtual ~Network() = default;
  virtual Result<std::unique_ptr<Stream>> Connect(Loop& loop, const config::Address& address) = 0;
};

}  // namespace keyferry::net
