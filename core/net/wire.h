// A connection that calls its owner back, for loops that carry thousands. Unlike a Stream it never
// waits, and holds no buffer while it is idle. It belongs to its loop's thread.
#pragma once

#include <memory>
#include <string>
#include <string_view>

#include "core/net/handle.h"
#include "core/net/socket.h"
#include "core/net/tls.h"

namespace keyferry::net {

class Wire {
 public:
  // It is called only from the loop, and must not destroy the wire then.
  class Owner {
   public:
    virtual ~Owner() = default;
    // `bytes` are valid during the call.
    virtual void OnBytes(Wire& wire, std::string_view bytes) = 0;
    // The wire is established, has sent all that was waiting, or its input has ended.
    virtual void OnChange(Wire& wire) = 0;
  };

  // `tls` may be null.
  static Result<std::unique_ptr<Wire>> Adopt(Loop& loop, Socket socket,
                                             std::unique_ptr<TlsSession> tls, Owner& owner);
  // What is sent before it is established waits.
  static Result<std::unique_ptr<Wire>> Dial(Loop& loop, const Endpoint& endpoint,
                                            std::unique_ptr<TlsSession> tls, Owner& owner);

  void Send(std::string_view bytes);
  [[nodiscard]] size_t unsent() const { return queued_.size() - sent_ + early_.size(); }
  void SetReading(bool reading);
  // Tells the peer, after what is unsent, that no more will come.
  void EndOutput();
  // Its owner hears no more of it, and may go. Closing thousands takes a while, so that can be left
  // until the wire is destroyed.
  void Disown(bool closes_now);

  [[nodiscard]] bool established() const { return established_; }
  // Why the input has ended; ok while it lasts.
  [[nodiscard]] const Status& state() const { return ended_; }
  // Whether the peer is known to take nothing more.
  [[nodiscard]] bool broken() const { return broken_; }
  [[nodiscard]] const Socket& socket() const { return socket_; }

 private:
  Wire(Socket socket, std::unique_ptr<TlsSession> tls, Owner& owner)
      : owner_(owner), socket_(std::move(socket)), tls_(std::move(tls)) {}

  static Result<std::unique_ptr<Wire>> Open(Loop& loop, std::unique_ptr<Wire> wire);
  void OnReady(int events);
  void FinishDialling();
  void Read();
  void Decrypt();
  void FlushTls();
  void Write(std::string_view bytes);
  void WriteQueued();
  void Break(const Status& why);
  void Watch();

  Owner& owner_;
  Socket socket_;
  Owned<uv_poll_t> poll_;
  std::unique_ptr<TlsSession> tls_;
  Status ended_;
  std::string early_;  // Not yet encrypted.
  std::string queued_;
  size_t sent_ = 0;  // Of `queued_`.
  int watched_ = 0;
  bool dialling_ = false;
  bool established_ = false;
  bool reading_ = true;
  bool output_ending_ = false;
  bool broken_ = false;
  bool changed_ = false;
  bool disowned_ = false;
};

}  // namespace keyferry::net
