#include "proxy/gateway/gateway.h"

#include <algorithm>
#include <deque>
#include <unordered_map>
#include <unordered_set>

#include "core/base/log.h"
#include "core/base/text.h"
#include "core/net/listener.h"
#include "proxy/gateway/connection.h"
#include "proxy/gateway/rehearsal.h"

namespace keyferry::gateway {
namespace {

constexpr Millis kBetweenChores{100};
constexpr Millis kBetweenSameWarnings = std::chrono::seconds(10);
constexpr Millis kAfterDrainTimeout = std::chrono::seconds(1);
constexpr Millis kClosedAddressIsKept = std::chrono::seconds(3);
constexpr size_t kMostClosedAddresses = 30000;
constexpr size_t kMostGreetings = 64;
// Closing thousands at once would keep the clients waiting.
constexpr size_t kClosesAtOnce = 32;

// Each kind of trouble is logged now and then, however often it happens.
class RareWarning {
 public:
  void operator()(const std::string& message) {
    ++count_;
    if (logged_ && Since(*logged_) < kBetweenSameWarnings) return;
    log::Warn("{}{}", message, count_ > 1 ? fmt::format(" ({} such so far)", count_) : "");
    logged_ = SteadyNow();
  }
  [[nodiscard]] uint64_t count() const { return count_; }

 private:
  uint64_t count_ = 0;
  std::optional<SteadyTime> logged_;
};

class RunningGateway final : public Gateway, ConnectionHost, Course::Clients {
 public:
  RunningGateway(net::Loop& loop, GatewayOptions options, LinkDesk& desk)
      : loop_(loop),
        desk_(desk),
        options_(std::move(options)),
        next_port_(options_.first_node_port),
        upstream_(loop, options_.upstream, [this] { return OpenNodePort(); }),
        course_(*this, desk.links(), options_.longest_hold) {}

  Status Listen(const config::HostPort& address) {
    KF_ASSIGN(auto listener, net::Listener::OnTcp(address));
    KF_TRY(listener->AcceptOn(
        loop_,
        [this, port = listeners_.size()](net::Socket socket) { Admit(port, std::move(socket)); },
        [this](const Status& why) { refused_(why.In("a client cannot be accepted").message()); }));
    port_numbers_.push_back(listener->address().port);
    listeners_.push_back(std::move(listener));
    return {};
  }

  Status Run() override {
    Tend(/*with_chores=*/true);
    while (!loop_.stopping()) {
      RunOnce();
      if (upstream_.side().address.empty()) KF_TRY(desk_.aborted());
    }
    loop_.Resume();
    log::Info("draining {} clients", connections_.size());
    draining_ = true;
    listeners_.clear();
    for (const bool now : {false, true}) {
      for (const auto& [connection, owned] : connections_) connection->Drain(now);
      const SteadyTime end = SteadyNow() + (now ? kAfterDrainTimeout : options_.drain_timeout);
      const auto is_open = [](const auto& each) { return !each.first->closing(); };
      while (SteadyNow() < end && !loop_.stopping() &&
             (now ? !connections_.empty() : std::ranges::any_of(connections_, is_open)))
        RunOnce();
    }
    return {};
  }

 private:
  struct Rehearsal {
    std::string attempt;
    Guarded<std::optional<std::string>> outcome;
    std::unique_ptr<net::Worker> worker;
  };

  // While it only serves, the loop comes back here just for the chores.
  void RunOnce() {
    int rounds = 0;
    const auto has_work = [&] {
      return rounds++ > 0 &&
             (desk_.has_orders() || !course_.serving() || draining_ || !discarded_.empty());
    };
    const bool can_close = !unclosed_.empty() && course_.serving();
    loop_.WaitUntil(has_work, can_close ? Millis(0) : Until(next_chores_)).Ignore();
    Tend(SteadyNow() >= next_chores_);
  }

  void Tend(bool with_chores) {
    const bool has_orders = desk_.has_orders();
    if (has_orders) TakeOrders();
    if (with_chores) {
      next_chores_ = SteadyNow() + kBetweenChores;
      NoticeFailover();
      while (!closed_addresses_.empty() &&
             Since(closed_addresses_.front().first) > kClosedAddressIsKept)
        closed_addresses_.pop_front();
    }
    const bool was_serving = course_.serving();
    if (with_chores || !was_serving) StepWaiting();
    Reap();
    course_.Advance();
    if (has_orders || with_chores || !was_serving) Answer(has_orders);
    discarded_.clear();
    const bool must_close = course_.serving() || with_chores;
    for (size_t i = 0; must_close && i < kClosesAtOnce && !unclosed_.empty(); ++i)
      unclosed_.pop_front();
  }

  void TakeOrders() {
    const std::vector<LinkDesk::Orders> orders = desk_.TakeOrders();
    for (size_t link = 0; link < orders.size(); ++link) {
      for (const std::optional<GatewayOrder>& order : orders[link])
        order ? course_.Hear(link, *order) : course_.LoseTouch(link);
    }
  }

  // Those that still wait enter themselves again.
  void StepWaiting() {
    for (ClientConnection* connection : std::exchange(waiting_, {})) connection->Step();
  }

  void Reap() {
    if (closed_.empty()) return;
    for (ClientConnection* connection : std::exchange(closed_, {})) {
      waiting_.erase(connection);
      stragglers_.erase(connection);
      connections_.erase(connection);
    }
  }

  // Clients of a master that has been replaced are closed, as Sentinel closes those that it has.
  void NoticeFailover() {
    if (upstream_.side().address.empty() || upstream_.cluster()) return;
    const auto found = upstream_.locator().Find(upstream_.ServersAt(NodePorts::kEntry).front());
    if (!found || !found->error.ok()) return;
    const std::string master = found->server.ToString();
    if (std::exchange(master_, master) == master) return;
    for (const auto& [connection, owned] : connections_) {
      if (!connection->server().empty() && connection->server() != master) connection->Close();
    }
  }

  void Answer(bool has_orders) {
    for (size_t link = 0; link < desk_.links(); ++link) {
      GatewayAnswer answer{.instance = instance_, .figures = figures()};
      const GatewayOrder* order = course_.order(link);
      course_.Answer(link, order != nullptr ? Rehearsed(link, *order) : std::nullopt, answer);
      answer.has_subscribers = answer.step == SwitchStep::kHold && answer.done && has_subscribers_;
      const bool wanted = order != nullptr && order->wants_addresses;
      if (wanted && has_orders) answer.addresses = LocalAddresses();
      desk_.Answer(link, std::move(answer), /*keeps_addresses=*/wanted && !has_orders);
    }
  }

  [[nodiscard]] GatewayFigures figures() const {
    return {.name = options_.name,
            .listen = config::HostPort{options_.listen.host, port_numbers_.front()}.ToString(),
            .state = draining_ ? "draining" : std::string(course_.state()),
            .serving = refusing_ ? "" : upstream_.side().address,
            .clients = connections_.size(),
            .closed = unmoved_.count(),
            .refused = refused_.count(),
            .last_hold = course_.last_hold()};
  }

  // Those that have just closed too, since the server's list is a moment older.
  [[nodiscard]] std::vector<std::string> LocalAddresses() const {
    std::vector<std::string> addresses;
    for (const auto& [connection, owned] : connections_) connection->ListLocalAddresses(addresses);
    for (const auto& [when, address] : closed_addresses_) addresses.push_back(address);
    return addresses;
  }

  std::optional<std::string> Rehearsed(size_t link, const GatewayOrder& order) {
    if (order.step != SwitchStep::kPrepare) return std::nullopt;
    Rehearsal& rehearsal = rehearsals_[link];
    if (std::exchange(rehearsal.attempt, order.attempt) == order.attempt)
      return rehearsal.outcome.Get();
    rehearsal.worker.reset();
    rehearsal.outcome.Set(std::nullopt);
    if (!upstream_.ports().Reserve(order.idle.nodes.size())) {
      rehearsal.outcome.Set("it has too few free --node-ports for " + order.idle.address);
      return rehearsal.outcome.Get();
    }
    std::set<std::vector<Words>> greetings;
    for (const auto& [connection, owned] : connections_) {
      const Greeting* greeting = connection->closing() ? nullptr : connection->greeting();
      if (greeting != nullptr && greetings.size() < kMostGreetings)
        greetings.insert(greeting->Essentials());
    }
    rehearsal.worker = std::make_unique<net::Worker>(
        "rehearsal", [this, &rehearsal, servers = upstream_.MastersOf(order.idle),
                      all = std::vector(greetings.begin(), greetings.end())](net::Loop& loop) {
          rehearsal.outcome.Set(Rehearse(loop, upstream_.locator(), servers, all).message());
          desk_.Ring();
        });
    return std::nullopt;
  }

  bool OpenNodePort() {
    while (!draining_ && next_port_ <= options_.last_node_port) {
      if (Listen({options_.listen.host, static_cast<uint16_t>(next_port_++)}).ok()) return true;
    }
    out_of_ports_("a node of the cluster has no port; give more --node-ports");
    return false;
  }

  void Admit(size_t port, net::Socket socket) {
    Result<std::unique_ptr<net::TlsSession>> tls = std::unique_ptr<net::TlsSession>();
    if (options_.listen_tls.enabled) tls = net::TlsSession::ForServer(options_.listen_tls);
    const std::string refusal = refusing_ ? "the gateway does not know which side is serving"
                                : connections_.size() >= options_.most_clients
                                    ? "max number of clients reached"
                                    : tls.status().message();
    if (!refusal.empty()) {
      const std::string line = "-ERR " + refusal + "\r\n";
      if (!options_.listen_tls.enabled) send(socket.fd(), line.data(), line.size(), MSG_NOSIGNAL);
      return refused_("a client is refused: " + refusal);
    }
    auto owned =
        std::make_unique<ClientConnection>(static_cast<ConnectionHost&>(*this), port, aim_);
    if (const Status accepted = owned->Accept(std::move(socket), std::move(*tls)); !accepted.ok())
      return refused_(accepted.In("a client cannot be accepted").message());
    ClientConnection* connection = owned.get();
    connections_.emplace(connection, std::move(owned));
  }

  net::Loop& loop() override { return loop_; }
  Commons& commons() override { return commons_; }
  UpstreamSide& upstream() override { return upstream_; }
  config::HostPort PublicAddressOf(size_t port, const std::string& local) override {
    return {options_.announce.empty() ? local : options_.announce, port_numbers_[port]};
  }
  void KeepStepping(ClientConnection& connection) override {
    (connection.closed() ? closed_ : waiting_).insert(&connection);
  }
  void NoteUnmoved(const std::string& why) override { unmoved_(why); }
  void NoteUnreachable(const Status& why) override { unreachable_(why.message()); }

  void Discard(std::unique_ptr<net::Wire> wire, const std::string& local_address) override {
    const bool in_bulk = aim_ == Aim::kLeave && !local_address.empty();
    wire->Disown(/*closes_now=*/!in_bulk);
    (in_bulk ? unclosed_ : discarded_).push_back(std::move(wire));
    if (local_address.empty()) return;
    if (closed_addresses_.size() == kMostClosedAddresses) closed_addresses_.pop_front();
    closed_addresses_.emplace_back(SteadyNow(), local_address);
  }

  void Direct(Aim aim) override {
    aim_ = aim;
    has_subscribers_ &= aim != Aim::kHold;
    stragglers_.clear();
    for (const auto& [connection, owned] : connections_) {
      connection->Direct(aim);
      has_subscribers_ |= connection->subscribed();
      if (connection->obstacle() != nullptr) stragglers_.insert(connection);
    }
  }

  // One that had arrived may have been given a reply since, so all are looked at before the end.
  std::string Straggler() override {
    const auto has_arrived = [](const ClientConnection* each) {
      return each->obstacle() == nullptr;
    };
    while (!stragglers_.empty() && has_arrived(*stragglers_.begin()))
      stragglers_.erase(stragglers_.begin());
    if (stragglers_.empty()) {
      for (const auto& [connection, owned] : connections_) {
        if (!has_arrived(connection)) stragglers_.insert(connection);
        has_subscribers_ |= connection->subscribed();
      }
    }
    if (stragglers_.empty()) return {};
    const ClientConnection& first = **stragglers_.begin();
    return fmt::format("its client {} {}", first.name(), first.obstacle());
  }

  void CloseStragglers() override {
    if (stragglers_.empty()) return;
    for (const auto& [connection, owned] : connections_) {
      if (const char* obstacle = connection->obstacle())
        connection->Close(fmt::format("it {}", obstacle));
    }
  }

  void Use(const GatewayOrder& order, bool switched) override {
    refusing_ = false;
    upstream_.Use(order.serving, switched);
    commons_.cluster = upstream_.cluster();
    commons_.whole_seconds = order.serving.whole_seconds;
    if (!switched) return;
    commons_.scripts.NoteSwitch();
    commons_.cursors.SetSwitches(order.switches);
  }

  void Refuse() override {
    refusing_ = true;
    for (const auto& [connection, owned] : connections_)
      connection->Close("the gateway does not know which side is serving");
  }

  net::Loop& loop_;
  LinkDesk& desk_;
  const GatewayOptions options_;
  const std::string instance_ = fmt::format("{:016x}", RandomId());

  std::vector<std::unique_ptr<net::Listener>> listeners_;
  std::vector<uint16_t> port_numbers_;
  uint32_t next_port_;
  Commons commons_;
  UpstreamSide upstream_;
  std::string master_;
  Course course_;
  std::map<size_t, Rehearsal> rehearsals_;
  Aim aim_ = Aim::kHold;
  bool refusing_ = false;
  bool draining_ = false;
  bool has_subscribers_ = false;
  SteadyTime next_chores_;

  std::unordered_map<ClientConnection*, std::unique_ptr<ClientConnection>> connections_;
  std::unordered_set<ClientConnection*> waiting_;
  std::unordered_set<ClientConnection*> closed_;
  std::unordered_set<ClientConnection*> stragglers_;
  std::deque<std::unique_ptr<net::Wire>> discarded_;
  std::deque<std::unique_ptr<net::Wire>> unclosed_;
  std::deque<std::pair<SteadyTime, std::string>> closed_addresses_;

  RareWarning unmoved_;
  RareWarning refused_;
  RareWarning unreachable_;
  RareWarning out_of_ports_;
};

}  // namespace

Result<std::unique_ptr<Gateway>> Gateway::Open(net::Loop& loop, GatewayOptions options,
                                               LinkDesk& desk) {
  if (options.listen_tls.enabled) KF_TRY(net::TlsSession::ForServer(options.listen_tls));
  KF_TRY(net::TlsSession::ForClient(options.upstream.tls, "localhost"));
  const config::HostPort address = options.listen;
  auto gateway = std::make_unique<RunningGateway>(loop, std::move(options), desk);
  KF_TRY(gateway->Listen(address));
  return std::unique_ptr<Gateway>(std::move(gateway));
}

}  // namespace keyferry::gateway
