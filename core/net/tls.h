// TLS as bytes in and bytes out, with no socket inside.
#pragma once

#include <memory>
#include <span>
#include <string>
#include <string_view>

#include "config/address.h"
#include "core/base/status.h"

struct ssl_st;

namespace keyferry::net {

// Files are read again when they change, so a renewed certificate needs no restart. While they do
// not fit together, as halfway through a renewal, those that last did stay in use.
// A fault of certificates or settings is kFailed.
class TlsSession {
 public:
  // Unless told not to, verifies that the server's certificate is for `host`.
  static Result<std::unique_ptr<TlsSession>> ForClient(const config::Tls& settings,
                                                       const std::string& host);
  // With a CA file, clients must show a certificate that it has signed.
  static Result<std::unique_ptr<TlsSession>> ForServer(const config::Tls& settings);
  ~TlsSession();
  TlsSession(const TlsSession&) = delete;
  TlsSession& operator=(const TlsSession&) = delete;

  // Takes bytes from the peer.
  void Receive(std::string_view bytes);
  // Moves the handshake on, then decrypts into `room`; 0 when more must be received.
  Result<size_t> Read(std::span<char> room);
  // Only once established.
  Status Write(std::string_view plain);
  // Announces the end in output(). Not after a failure.
  void Close();
  [[nodiscard]] bool established() const { return established_; }

  // What is to be sent to the peer; valid until the next call.
  [[nodiscard]] std::string_view output() const;
  void ClearOutput();

 private:
  explicit TlsSession(ssl_st* ssl) : ssl_(ssl) {}
  static Result<std::unique_ptr<TlsSession>> Create(const config::Tls& settings, bool server);
  Status Failure(int result) const;

  ssl_st* ssl_;
  bool established_ = false;
};

}  // namespace keyferry::net
