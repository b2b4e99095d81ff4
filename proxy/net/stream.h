// A connection over TCP, TLS or a Unix socket. It belongs to its loop's thread.
#pragma once

#include <memory>
#include <string>
#include <string_view>

#include "config/address.h"
#include "proxy/base/status.h"
#include "proxy/net/loop.h"
#include "proxy/net/socket.h"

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
  ~Stream();

  // The server's side of a TLS handshake, as the first thing on an adopted connection.
  Status AcceptTls(const config::Tls& settings, Millis timeout);

  // Received and not yet consumed; valid until the loop next runs. It grows during any wait
  // on the loop, up to 256 KiB, and beyond that only through Fill.
  [[nodiscard]] std::string_view input() const;
  void Consume(size_t bytes);
  // Waits until input() has grown.
  Status Fill(Millis timeout);

  // Never waits: what the kernel does not take at once is copied and sent in later waits.
  void Send(std::string_view bytes);
  [[nodiscard]] size_t unsent() const;
  // Waits until at most `at_most` bytes are unsent.
  Status Drain(size_t at_most, Millis timeout);

  // Why the connection has ended; ok while it lasts. Input that came before stays readable.
  const Status& state() const;
  Loop& loop();
  // The other end's IP address and port; empty on a Unix socket.
  [[nodiscard]] const config::HostPort& peer() const;

 private:
  struct State;
  explicit Stream(std::unique_ptr<State> state);
  std::unique_ptr<State> state_;
};

}  // namespace keyferry::net
