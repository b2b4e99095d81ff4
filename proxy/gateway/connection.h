// One client of the gateway, and the connection to a server that it has to itself. Where a switch
// has put its shard channels on other nodes, it has a satellite for each: one of these without a
// client.
#pragma once

#include <memory>

#include "core/net/wire.h"
#include "proxy/gateway/course.h"
#include "proxy/gateway/session/session.h"
#include "proxy/gateway/upstream.h"

namespace keyferry::gateway {

class ClientConnection;

// What connections need of the gateway.
class ConnectionHost {
 public:
  virtual ~ConnectionHost() = default;
  virtual net::Loop& loop() = 0;
  virtual Commons& commons() = 0;
  virtual UpstreamSide& upstream() = 0;
  // `local` is the address that the client has connected to.
  virtual config::HostPort PublicAddressOf(size_t port, const std::string& local) = 0;
  // Has Step called again soon, or else destroys a connection that is closed.
  virtual void KeepStepping(ClientConnection& connection) = 0;
  // Destroys it once the loop is out of its callbacks.
  virtual void Discard(std::unique_ptr<net::Wire> wire, const std::string& local_address) = 0;
  virtual void NoteUnmoved(const std::string& why) = 0;
  virtual void NoteUnreachable(const Status& why) = 0;
};

// Belongs to its loop's thread.
class ClientConnection final : net::Wire::Owner, Session::Announcer {
 public:
  ClientConnection(ConnectionHost& host, size_t port, Aim aim)
      : host_(host), port_(port), aim_(aim), session_(host.commons(), *this, port) {}

  Status Accept(net::Socket socket, std::unique_ptr<net::TlsSession> tls);
  // Does whatever can be done now.
  void Step();
  void Direct(Aim aim);
  // From now on it closes as soon as that interrupts nothing. With `now`, a block is given up.
  void Drain(bool now);
  // What has come from the server is still sent. `why` is empty unless it counts as not moved.
  void Close(const std::string& why = {});

  // What keeps it from its aim; null if nothing does.
  [[nodiscard]] const char* obstacle() const;
  [[nodiscard]] bool closing() const { return closing_; }
  [[nodiscard]] bool closed() const { return closing_ && !client_; }
  [[nodiscard]] std::string name() const;
  [[nodiscard]] const Greeting* greeting() const { return session_.greeting(); }
  [[nodiscard]] bool subscribed() const { return session_.subscribed(); }
  // The server that it uses; empty if none.
  [[nodiscard]] const std::string& server() const { return server_name_; }
  void ListLocalAddresses(std::vector<std::string>& addresses) const;

 private:
  // The attempt to reach one of several servers.
  struct Dialling {
    std::vector<config::Address> servers;
    size_t endpoint = 0;
    SteadyTime began = SteadyNow();
  };

  void OnBytes(net::Wire& wire, std::string_view bytes) override;
  void OnChange(net::Wire& wire) override;
  void Announce(Verb verb, std::string& reply) override;

  void PassOn();
  void PassOnInput();
  [[nodiscard]] Session::Flow flow() const;
  [[nodiscard]] bool waits() const;
  [[nodiscard]] bool needs_server() const;
  void Dial(std::vector<config::Address> servers);
  void GoOnDialling();
  void FailDialling(const Status& why);
  void DropServer();
  void Detach();
  void NoteServerEnded();
  void NoteClientEnded();
  void FollowSession();
  void StartSatellites();
  void CloseSatellites();
  void Pursue();
  void Linger();
  void ApplyBackPressure();
  [[nodiscard]] config::Address ServerNamedIn(std::string_view redirect) const;
  [[nodiscard]] bool congested() const;

  ConnectionHost& host_;
  const size_t port_;
  Aim aim_;
  Session session_;

  std::unique_ptr<net::Wire> client_;  // A satellite has none.
  std::unique_ptr<net::Wire> server_;
  std::unique_ptr<Dialling> dialling_;
  std::string from_client_;
  std::string from_server_;
  std::string server_name_;
  std::string local_address_;
  config::HostPort node_;           // Of the last server.
  SteadyTime since_ = SteadyNow();  // It was accepted, or began to close.

  bool is_new_ = true;
  bool flushed_ = false;
  bool probing_ = false;
  bool hung_up_ = false;  // On the server, which then closes.
  bool draining_ = false;
  bool out_of_time_ = false;
  bool closing_ = false;

  bool is_satellite_ = false;
  ClientConnection* parent_ = nullptr;  // Of a satellite, until it is closed.
  std::vector<std::unique_ptr<ClientConnection>> satellites_;
};

}  // namespace keyferry::gateway
