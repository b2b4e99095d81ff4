#include "proxy/gateway/connection.h"

#include <algorithm>

#include "proxy/gateway/announce.h"

namespace keyferry::gateway {
namespace {

constexpr size_t kMostUnsent = size_t{256} << 10;
// A client that is slow to read should not hold up a switch.
constexpr size_t kMostUnsentInHold = size_t{16} << 20;
constexpr Millis kDialTimeout = std::chrono::seconds(5);
constexpr Millis kClientHandshakeTimeout = std::chrono::seconds(10);
constexpr Millis kLingerTimeout = std::chrono::seconds(10);

// Gives `take` the bytes that were left over and the new ones, and keeps what it leaves.
void Offer(std::string& left_over, std::string_view bytes, const auto& take) {
  if (left_over.empty()) {
    left_over = bytes.substr(take(bytes));
    return;
  }
  left_over.append(bytes);
  left_over.erase(0, take(left_over));
  if (left_over.empty()) std::string().swap(left_over);
}

}  // namespace

Status ClientConnection::Accept(net::Socket socket, std::unique_ptr<net::TlsSession> tls) {
  KF_ASSIGN(client_, net::Wire::Adopt(host_.loop(), std::move(socket), std::move(tls), *this));
  Step();
  return {};
}

std::string ClientConnection::name() const {
  return client_ ? client_->socket().peer().ToString() : "";
}

void ClientConnection::OnBytes(net::Wire& wire, std::string_view bytes) {
  if (closing_) return;
  if (&wire == server_.get()) {
    Offer(from_server_, bytes, [this](std::string_view all) { return session_.FromServer(all); });
  } else if (from_client_.empty() && !hung_up_) {
    session_.set_flow(flow());
    from_client_ = bytes.substr(session_.FromClient(bytes));
  } else {
    from_client_.append(bytes);
  }
  PassOn();
  (parent_ != nullptr ? parent_ : this)->Step();
}

void ClientConnection::OnChange(net::Wire&) { (parent_ != nullptr ? parent_ : this)->Step(); }

Session::Flow ClientConnection::flow() const {
  return aim_ != Aim::kServe ? Session::Flow::kHeld
         : draining_         ? Session::Flow::kFinishing
                             : Session::Flow::kOpen;
}

void ClientConnection::PassOn() {
  Commons& commons = host_.commons();
  if (server_) server_->Send(commons.to_server);
  commons.to_server.clear();
  if (parent_ != nullptr && !commons.to_client.empty()) {
    parent_->session_.Relay(std::exchange(commons.to_client, {}));
    parent_->PassOn();
  }
  if (client_) client_->Send(commons.to_client);
  commons.to_client.clear();
}

void ClientConnection::PassOnInput() {
  if (from_client_.empty() || hung_up_) return;
  session_.set_flow(flow());
  const auto take = [this](std::string_view all) { return session_.FromClient(all); };
  Offer(from_client_, {}, take);
  // A client may send a whole pipeline before it reads. If the session then waited for replies
  // that it has nowhere to put, both would wait for ever.
  if (session_.stalled() && from_client_.size() >= Session::kMostGathered && congested() &&
      aim_ == Aim::kServe) {
    session_.StopWatching();
    Offer(from_client_, {}, take);
  }
  PassOn();
}

void ClientConnection::Step() {
  if (!closing_ && server_ && !dialling_ && !server_->state().ok()) NoteServerEnded();
  if (!closing_ && dialling_) GoOnDialling();
  if (!closing_) FollowSession();
  if (!closing_) PassOnInput();
  for (size_t i = 0; i < satellites_.size() && !closing_; ++i) satellites_[i]->Step();
  if (!closing_ && (aim_ != Aim::kServe || draining_)) Pursue();
  if (!closing_ && client_ && (!client_->state().ok() || !client_->established()))
    NoteClientEnded();
  if (!closing_ && session_.over()) Close(session_.failure());
  if (!closing_ && !server_ && !dialling_ && needs_server()) {
    Dial(probing_ && host_.upstream().cluster() ? std::vector{host_.upstream().NodeAt(node_)}
                                                : host_.upstream().ServersAt(port_));
  }
  closing_ ? Linger() : ApplyBackPressure();
  if (!is_satellite_ && waits()) host_.KeepStepping(*this);
}

bool ClientConnection::waits() const {
  if (closing_) return true;
  return dialling_ || (server_ && !session_.rebuilt()) || (client_ && !client_->established()) ||
         std::ranges::any_of(satellites_,
                             [](const auto& each) { return !each->closing_ && each->waits(); });
}

// After a switch, a client that is not listening gets its new connection when it next speaks.
bool ClientConnection::needs_server() const {
  if (parent_ != nullptr || !client_->established()) return false;
  if (aim_ == Aim::kPark) return probing_;
  if (aim_ == Aim::kRebuild) return session_.listens();
  return aim_ == Aim::kServe && (is_new_ || !from_client_.empty() || session_.listens());
}

void ClientConnection::Dial(std::vector<config::Address> servers) {
  is_new_ = false;
  dialling_ = std::make_unique<Dialling>(Dialling{std::move(servers)});
  GoOnDialling();
}

void ClientConnection::GoOnDialling() {
  if (server_ && server_->established()) {
    dialling_.reset();
    local_address_ = server_->socket().local().ToString();
    session_.Attach(server_name_);
    PassOn();
    if (!server_->state().ok()) NoteServerEnded();
    return;
  }
  Status failure = server_ ? server_->state() : Status();
  if (failure.ok() && Since(dialling_->began) > kDialTimeout) failure = net::SocketError(ETIMEDOUT);
  if (server_ && failure.ok()) return;
  if (server_) ++dialling_->endpoint;
  DropServer();
  for (std::vector<config::Address>& servers = dialling_->servers; !servers.empty();
       servers.erase(servers.begin()), dialling_->endpoint = 0) {
    const std::optional<Locator::Found> found = host_.upstream().locator().Find(servers.front());
    if (!found && failure.ok()) return;
    if (found && !found->error.ok()) failure = found->error;
    for (size_t& at = dialling_->endpoint;
         found && found->endpoints && at < found->endpoints->size(); ++at) {
      const config::Address& server = found->server;
      Result<std::unique_ptr<net::TlsSession>> tls = std::unique_ptr<net::TlsSession>();
      if (server.tls.enabled && server.kind == config::Address::Kind::kTcp)
        tls = net::TlsSession::ForClient(server.tls, server.tcp.host);
      auto wire =
          tls.ok() ? net::Wire::Dial(host_.loop(), (*found->endpoints)[at], std::move(*tls), *this)
                   : tls.status();
      failure = wire.status();
      if (!wire.ok()) continue;
      server_ = std::move(*wire);
      server_name_ = server.ToString();
      node_ = server.tcp;
      dialling_->began = SteadyNow();
      return;
    }
    failure = failure.In(servers.front().ToString());
  }
  FailDialling(failure);
}

void ClientConnection::FailDialling(const Status& why) {
  dialling_.reset();
  host_.NoteUnreachable(why);
  if (!probing_) return Close();
  probing_ = false;
  session_.ForgoLastEntries();
}

void ClientConnection::DropServer() {
  if (server_) host_.Discard(std::move(server_), std::exchange(local_address_, {}));
  server_name_.clear();
  from_server_.clear();
  hung_up_ = false;
}

// They stay until the next are made, since one may be in its callback.
void ClientConnection::CloseSatellites() {
  for (const auto& satellite : satellites_) {
    satellite->parent_ = nullptr;
    satellite->Close();
  }
}

void ClientConnection::Detach() {
  DropServer();
  dialling_.reset();
  CloseSatellites();
  session_.Detach();
  PassOn();
}

// A server that hangs up in a hold has only done what the gateway was about to.
void ClientConnection::NoteServerEnded() {
  const bool parks = hung_up_ && client_ && client_->state().ok() && !out_of_time_;
  const bool expected =
      parks || (aim_ != Aim::kServe && aim_ != Aim::kRebuild && !session_.would_pop());
  if (!expected || !session_.can_detach()) return Close();
  if (parent_ != nullptr) {
    DropServer();
    session_.Detach();
    return;
  }
  if (probing_) session_.ForgoLastEntries();
  Detach();
  probing_ = aim_ == Aim::kPark && session_.needs_last_entries();
}

// A server runs what it has read before it sees the end, and so does the gateway.
void ClientConnection::NoteClientEnded() {
  if (!client_->established()) {
    if (!client_->state().ok() || Since(since_) > kClientHandshakeTimeout) Close();
    return;
  }
  const bool has_commands = !from_client_.empty() && !session_.needs_more();
  if (session_.parked() || (!has_commands && (!server_ || dialling_))) return Close();
  if (server_ && !dialling_ && (!has_commands || session_.blocked())) {
    hung_up_ = true;
    server_->EndOutput();
  }
}

void ClientConnection::FollowSession() {
  if (session_.needs_detour()) {
    Detach();
    return Dial({ServerNamedIn(session_.TakeDetour())});
  }
  if (session_.has_done_detour()) Detach();
  if (server_ && !dialling_ && !session_.rebuilt()) {
    session_.Rebuild();
    PassOn();
  }
  if (!satellites_.empty() || session_.has_far_channels()) StartSatellites();
}

void ClientConnection::StartSatellites() {
  std::map<std::string, std::vector<std::pair<std::string, std::string>>> by_node;
  for (auto& far : session_.TakeFarChannels())
    by_node[ServerNamedIn(far.first).ToString()].push_back(std::move(far));
  if (!by_node.empty()) satellites_.clear();
  for (const auto& [node, channels] : by_node) {
    auto& satellite = *satellites_.emplace_back(new ClientConnection(host_, port_, aim_));
    satellite.parent_ = this;
    satellite.is_satellite_ = true;
    for (const auto& [redirect, channel] : channels)
      satellite.session_.BecomeSatellite(session_, channel);
    satellite.Dial({ServerNamedIn(channels.front().first)});
    if (closing_) return;
  }
  const auto is_lost = [](const auto& each) { return !each->server_ && !each->dialling_; };
  if (!session_.has_far_channels()) {
    CloseSatellites();
  } else if ((aim_ == Aim::kServe || aim_ == Aim::kRebuild) && session_.can_detach() &&
             !session_.blocked() && std::ranges::any_of(satellites_, is_lost)) {
    Detach();
  }
}

config::Address ClientConnection::ServerNamedIn(std::string_view redirect) const {
  config::HostPort node = RedirectIn(redirect).value_or(node_);
  if (node.host.empty()) node.host = node_.host;
  return host_.upstream().NodeAt(node);
}

void ClientConnection::Direct(Aim aim) {
  if (closing_) return;
  aim_ = aim;
  flushed_ = false;
  for (const auto& satellite : satellites_) {
    satellite->aim_ = aim;
    satellite->flushed_ = false;
  }
  if (aim == Aim::kRebuild || aim == Aim::kServe) {
    if (std::exchange(probing_, false) ||
        (session_.redirect_is_stale() && session_.can_detach() && !session_.would_pop()))
      Detach();
    session_.ForgoLastEntries();
    session_.Unpark();
    PassOn();
  }
  Step();
}

void ClientConnection::Pursue() {
  if (draining_ && parent_ == nullptr && session_.quiet() && !session_.in_transaction()) {
    if (!session_.blocked() && (!session_.parked() || out_of_time_)) return Close();
    if (out_of_time_ && server_) {
      hung_up_ = true;
      server_->EndOutput();
    }
  }
  if (aim_ != Aim::kPark && aim_ != Aim::kLeave) return;
  if (!session_.movable() && session_.quiet())
    return Close("it was not a plain client, as with MONITOR");
  if (probing_ && server_ && !dialling_ && session_.rebuilt()) {
    probing_ = false;
    return Detach();
  }
  if (!server_ || dialling_ || hung_up_ || probing_) return;
  if (!flushed_ && session_.quiet()) {
    flushed_ = true;
    session_.Flush(aim_ == Aim::kLeave);
    PassOn();
  }
  if (!session_.quiet()) return;
  if (session_.would_pop()) {
    // The server sends any reply that it has for the command, and then closes.
    hung_up_ = true;
    return server_->EndOutput();
  }
  const auto is_busy = [](const auto& each) { return each->obstacle() != nullptr; };
  if (aim_ == Aim::kLeave && parent_ == nullptr && session_.can_detach() &&
      std::ranges::none_of(satellites_, is_busy))
    Detach();
}

const char* ClientConnection::obstacle() const {
  if (closing_ || aim_ == Aim::kServe) return nullptr;
  if (dialling_ || probing_ || (server_ && !session_.rebuilt()))
    return "is still being connected to its server";
  if (!session_.quiet() || (server_ && server_->unsent() > 0)) {
    return session_.in_transaction() ? "is in a transaction that is too large to move"
           : congested()             ? "does not read its replies"
                                     : "is in the middle of a command";
  }
  if (aim_ != Aim::kHold && hung_up_) return "is blocked, and its server has not let go of it";
  if (aim_ == Aim::kLeave && server_ && parent_ == nullptr) return "is in the middle of a message";
  for (const auto& satellite : satellites_) {
    if (const char* obstacle = satellite->obstacle()) return obstacle;
  }
  return nullptr;
}

void ClientConnection::Drain(bool now) {
  draining_ = true;
  out_of_time_ = now;
  Step();
}

void ClientConnection::Close(const std::string& why) {
  if (std::exchange(closing_, true)) return;
  if (!why.empty() && client_) host_.NoteUnmoved("the client " + name() + " is closed: " + why);
  PassOn();
  DropServer();
  dialling_.reset();
  std::string().swap(from_client_);
  CloseSatellites();
  if (parent_ != nullptr) return parent_->Close(why);
  if (!client_) return;
  since_ = SteadyNow();
  client_->EndOutput();
  client_->SetReading(true);
  host_.KeepStepping(*this);
}

// Closing on unread input could destroy replies that the client has yet to read.
void ClientConnection::Linger() {
  if (!client_) return;
  const bool read_all = client_->unsent() == 0 && !client_->state().ok();
  if (read_all || client_->broken() || !client_->established() || Since(since_) > kLingerTimeout)
    host_.Discard(std::move(client_), {});
}

bool ClientConnection::congested() const {
  if (parent_ != nullptr) return parent_->congested();
  return client_ && client_->unsent() >= (aim_ == Aim::kServe ? kMostUnsent : kMostUnsentInHold);
}

void ClientConnection::ApplyBackPressure() {
  if (server_)
    server_->SetReading(!congested() &&
                        (parent_ == nullptr || parent_->session_.interjected() < kMostUnsent));
  if (!client_) return;
  const bool has_room = from_client_.size() < Session::kMostGathered || session_.needs_more();
  client_->SetReading(has_room && (!server_ || server_->unsent() < kMostUnsent));
}

void ClientConnection::Announce(Verb verb, std::string& reply) {
  const std::string local = client_ ? client_->socket().local().host : "";
  const auto public_address = [&](std::vector<config::HostPort> names) {
    if (names.front().host.empty()) names.front().host = node_.host;
    return host_.PublicAddressOf(host_.upstream().ports().PortOf(names), local);
  };
  RewriteAddresses(verb, host_.upstream().side().tls, public_address, reply);
}

void ClientConnection::ListLocalAddresses(std::vector<std::string>& addresses) const {
  if (!local_address_.empty()) addresses.push_back(local_address_);
  for (const auto& satellite : satellites_) satellite->ListLocalAddresses(addresses);
}

}  // namespace keyferry::gateway
