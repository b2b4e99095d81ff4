#include "proxy/serve_replicas/replica_server.h"

#include <openssl/crypto.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <map>
#include <optional>
#include <set>
#include <string>

#include "config/address.h"
#include "core/base/log.h"
#include "core/base/text.h"
#include "core/net/stream.h"
#include "core/net/tls.h"
#include "core/resp/command.h"
#include "core/resp/encode.h"
#include "proxy/serve_replicas/downstream.h"
#include "proxy/serve_replicas/served_shard.h"

namespace keyferry::serve {
namespace {

// The first release whose stream, like ours, holds no relative expiry.
constexpr std::string_view kRedisVersion = "7.0.0";
constexpr std::string_view kNoId = "0000000000000000000000000000000000000000";

// Our place as the source's replica, in the source's offsets.
struct MasterFacts {
  config::HostPort master;
  bool linked = false;
  bool syncing = false;
  Offset received;
  Offset confirmed;  // What we acknowledge.
};

MasterFacts UpstreamOf(const ServedShard& shard) {
  using Phase = link::FeedStatus::Phase;
  MasterFacts upstream;
  link::Feed* feed = shard.feed;
  if (feed == nullptr) return upstream;
  if (const auto address = feed->address()) {
    const bool tcp = address->kind == config::Address::Kind::kTcp;
    upstream.master = tcp ? address->tcp : config::HostPort{address->path};
  }
  const link::FeedStatus status = feed->status();
  const std::optional<StreamPoint> confirmed = feed->store().confirmed();
  upstream.linked = status.phase == Phase::kStreaming;
  upstream.syncing = status.phase == Phase::kSnapshot || (upstream.linked && !confirmed);
  upstream.received = feed->store().view().received + status.offset_shift;
  if (confirmed) upstream.confirmed = confirmed->offset + status.offset_shift;
  return upstream;
}

int64_t SecondsSince(SteadyTime time) {
  return std::chrono::floor<std::chrono::seconds>(Since(time)).count();
}

class InfoLines {
 public:
  explicit InfoLines(resp::Args wanted) : wanted_(wanted) {}

  // Whether the section is wanted.
  bool Open(std::string_view title) {
    const auto covers = [title](std::string_view name) {
      return EqualsIgnoreCase(name, title) || EqualsIgnoreCase(name, "all") ||
             EqualsIgnoreCase(name, "default") || EqualsIgnoreCase(name, "everything");
    };
    if (!wanted_.empty() && std::ranges::none_of(wanted_, covers)) return false;
    text_ += fmt::format("{}# {}\r\n", text_.empty() ? "" : "\r\n", title);
    return true;
  }
  void Add(std::string_view name, std::string_view value) {
    text_ += fmt::format("{}:{}\r\n", name, Printable(value));
  }
  template <std::integral Number>
  void Add(std::string_view name, Number value) {
    Add(name, std::to_string(value));
  }

  std::string Take() { return std::move(text_); }

 private:
  resp::Args wanted_;
  std::string text_;
};

void AddServer(InfoLines& text, const ServedShard& shard) {
  text.Add("redis_version", kRedisVersion);
  text.Add("server_name", "keyferry");
  text.Add("redis_mode", "standalone");
  text.Add("process_id", getpid());
  text.Add("run_id", shard.run_id);
  text.Add("tcp_port", shard.port);
  text.Add("uptime_in_seconds", SecondsSince(shard.started));
}

void AddStats(InfoLines& text, const ServedShard& shard) {
  text.Add("total_net_repl_output_bytes", shard.sent_bytes.load());
  text.Add("sync_full", shard.full_syncs.load());
  text.Add("sync_partial_ok", shard.partial_syncs.load());
  text.Add("sync_partial_err", shard.partial_syncs_refused.load());
}

void AddUpstream(InfoLines& text, const ServedShard& shard, const MasterFacts& upstream) {
  text.Add("role", "slave");
  text.Add("master_host", upstream.master.host);
  text.Add("master_port", upstream.master.port);
  text.Add("master_link_status", upstream.linked ? "up" : "down");
  text.Add("master_last_io_seconds_ago", upstream.linked ? SecondsSince(shard.last_received) : -1);
  text.Add("master_sync_in_progress", upstream.syncing ? 1 : 0);
  text.Add("slave_read_repl_offset", upstream.received.value());
  text.Add("slave_repl_offset", upstream.confirmed.value());
  if (!upstream.linked) text.Add("master_link_down_since_seconds", SecondsSince(shard.last_linked));
  // We hold no data: Sentinel must neither promote us nor send readers here.
  text.Add("slave_priority", 0);
  text.Add("slave_read_only", 1);
  text.Add("replica_announced", 0);
}

void AddDownstream(InfoLines& text, const ServedShard& shard) {
  const std::vector<Replica> replicas = shard.roster.List();
  text.Add("connected_slaves", std::ssize(replicas));
  for (size_t i = 0; i < replicas.size(); ++i) {
    const Replica& replica = replicas[i];
    text.Add(fmt::format("slave{}", i),
             fmt::format("ip={},port={},state={},offset={},lag={}", replica.address.host,
                         replica.address.port, replica.state, replica.acked.value(),
                         SecondsSince(replica.heard)));
  }
  // After the replicas, so that none has acknowledged more than this.
  link::Feed* feed = shard.feed;
  const auto served = feed != nullptr ? feed->store().served() : std::nullopt;
  const aof::ServedView view = served.value_or(aof::ServedView{});
  const aof::Identity& identity = view.identity;
  const bool has_previous = !identity.previous_id.empty();
  text.Add("master_replid", served ? identity.id : shard.run_id);
  text.Add("master_replid2", has_previous ? identity.previous_id : kNoId);
  text.Add("master_repl_offset", view.end.value());
  text.Add("second_repl_offset", has_previous ? identity.previous_end.value() + 1 : -1);
  text.Add("repl_backlog_active", served ? 1 : 0);
  text.Add("repl_backlog_first_byte_offset", served ? view.first.value() + 1 : 0);
  text.Add("repl_backlog_histlen", view.end - view.first);
}

// The text of the `sections` asked for; of all, if none is. With `claimed_master`, it shows a
// working link to that server.
std::string InfoText(const ServedShard& shard, resp::Args sections,
                     const std::optional<config::HostPort>& claimed_master) {
  InfoLines text(sections);
  if (text.Open("Server")) AddServer(text, shard);
  if (text.Open("Clients")) text.Add("connected_clients", shard.connections.load());
  if (text.Open("Persistence")) text.Add("loading", 0);
  if (text.Open("Stats")) AddStats(text, shard);
  if (text.Open("Replication")) {
    MasterFacts upstream = UpstreamOf(shard);
    if (claimed_master) {
      upstream.master = *claimed_master;
      upstream.linked = true;
    }
    AddUpstream(text, shard, upstream);
    AddDownstream(text, shard);
  }
  if (text.Open("Cluster")) text.Add("cluster_enabled", 0);
  return text.Take();
}

// The whole reply.
std::string RoleReply(const ServedShard& shard) {
  const MasterFacts upstream = UpstreamOf(shard);
  std::string reply = "*5\r\n";
  resp::AppendBulk(reply, "slave");
  resp::AppendBulk(reply, upstream.master.host);
  resp::AppendHeader(reply, ':', upstream.master.port);
  resp::AppendBulk(reply, upstream.syncing ? "sync" : upstream.linked ? "connected" : "connect");
  resp::AppendHeader(reply, ':', upstream.confirmed.value());
  return reply;
}

using namespace std::chrono_literals;
using resp::Args;

constexpr Millis kLoginTimeout = 10s;
constexpr Millis kPauseAfterWrongPassword = 100ms;
constexpr Millis kReplyTimeout = 60s;
constexpr size_t kMaxUnsentReplyBytes = 64 << 10;
constexpr size_t kMaxHostBytes = 255;
// Just under the ten seconds at which Sentinel asks for INFO while nothing is happening.
constexpr Millis kSentinelInfoPeriod = 9s;

// Takes a time that depends on `given` alone.
bool IsPassword(std::string_view given, std::string_view password) {
  std::string repeated(given.size(), '\0');
  for (size_t i = 0; i < given.size(); ++i) repeated[i] = password[i % password.size()];
  return CRYPTO_memcmp(given.data(), repeated.data(), given.size()) == 0 &&
         given.size() == password.size();
}

// It is repeated in INFO, whose readers split at commas and line ends.
bool IsHost(std::string_view text) {
  const auto allowed = [](unsigned char c) {
    return std::isalnum(c) != 0 || c == '.' || c == ':' || c == '-' || c == '_';
  };
  return !text.empty() && text.size() <= kMaxHostBytes && std::ranges::all_of(text, allowed);
}

class ClientSession {
 public:
  ClientSession(ServedShard& shard, net::Stream& stream)
      : shard_(shard),
        stream_(stream),
        logged_in_(shard.options.password.empty()),
        request_{.address = {stream.peer().host}} {}

  Status Run() {
    const SteadyTime login_by = SteadyNow() + kLoginTimeout;
    resp::CommandScanner scanner;
    while (open_ && !stream_.loop().stopping() && (logged_in_ || SteadyNow() < login_by)) {
      const std::string_view input = stream_.input().substr(0, kMaxRequestBytes);
      const resp::Scan scan = scanner.Next(input);
      if (scan == resp::Scan::kDone) {
        // A command that waits lets the input move.
        const std::vector<std::string> words(scanner.args().begin(), scanner.args().end());
        stream_.Consume(scanner.raw().size());
        if (!words.empty()) Execute(std::vector<std::string_view>(words.begin(), words.end()));
        KF_TRY(stream_.Drain(kMaxUnsentReplyBytes, kReplyTimeout));
      } else if (scan == resp::Scan::kMalformed || input.size() == kMaxRequestBytes) {
        Fail("ERR Protocol error: " + (scan == resp::Scan::kMalformed
                                           ? scanner.error().message()
                                           : "a command is over " + FormatBytes(kMaxRequestBytes)));
        break;
      } else if (!stream_.Fill(logged_in_ ? net::kForever : Until(login_by)).ok()) {
        break;
      }
    }
    return stream_.Drain(0, kKeepAfterClose);
  }

 private:
  static constexpr Millis kKeepAfterClose = 1s;

  struct Command {
    std::string_view name;
    size_t least_args;
    void (ClientSession::*run)(Args);
    bool before_login = false;
  };

  void Execute(Args words) {
    static constexpr std::array<Command, 19> kCommands = {{
        {"post", 0, &ClientSession::HangUp, true},   {"host:", 0, &ClientSession::HangUp, true},
        {"auth", 1, &ClientSession::Auth, true},     {"quit", 0, &ClientSession::Quit, true},
        {"client", 1, &ClientSession::Client, true}, {"ping", 0, &ClientSession::Ping},
        {"echo", 1, &ClientSession::Ping},           {"time", 0, &ClientSession::Time},
        {"info", 0, &ClientSession::Info},           {"role", 0, &ClientSession::Role},
        {"select", 1, &ClientSession::Accept},       {"command", 0, &ClientSession::Nothing},
        {"replconf", 2, &ClientSession::Replconf},   {"sync", 0, &ClientSession::Sync},
        {"psync", 2, &ClientSession::Psync},         {"slaveof", 2, &ClientSession::ReplicaOf},
        {"replicaof", 2, &ClientSession::ReplicaOf}, {"publish", 2, &ClientSession::Publish},
        {"subscribe", 1, &ClientSession::Subscribe},
    }};
    const auto* command = std::ranges::find_if(
        kCommands, [&](const Command& each) { return EqualsIgnoreCase(each.name, words[0]); });
    const bool known = command != kCommands.end();
    if (!logged_in_ && !(known && command->before_login)) return WantLogin();
    if (!known) return Unknown(words[0]);
    if (words.size() <= command->least_args) {
      return Fail(fmt::format("ERR wrong number of arguments for '{}' command", command->name));
    }
    (this->*command->run)(words.subspan(1));
  }

  void Fail(std::string_view error) { stream_.Send(fmt::format("-{}\r\n", Printable(error))); }
  void WantLogin() { Fail("NOAUTH Authentication required."); }
  void Unknown(std::string_view name) {
    Fail(fmt::format("ERR unknown command {}: keyferry holds no data set, and only serves replicas",
                     Quote(name)));
  }
  void Bulk(std::string_view text) {
    std::string reply;
    resp::AppendBulk(reply, text);
    stream_.Send(reply);
  }

  void Accept(Args) { stream_.Send("+OK\r\n"); }
  void Nothing(Args) { stream_.Send("*0\r\n"); }
  void Ping(Args args) { args.empty() ? stream_.Send("+PONG\r\n") : Bulk(args[0]); }
  void Role(Args) { stream_.Send(RoleReply(shard_)); }

  // A web page can have a browser post commands to a local port, but only after these lines.
  void HangUp(Args) { open_ = false; }

  void Quit(Args args) {
    Accept(args);
    open_ = false;
  }

  void Auth(Args args) {
    const std::string& password = shard_.options.password;
    if (password.empty()) return Fail("ERR Client sent AUTH, but no password is set");
    const bool known_user = args.size() == 1 || (args.size() == 2 && args[0] == "default");
    if (IsPassword(args.back(), password) && known_user) {
      logged_in_ = true;
      return Accept(args);
    }
    stream_.loop().Sleep(kPauseAfterWrongPassword).Ignore();
    Fail("WRONGPASS invalid username-password pair or user is disabled.");
  }

  // The source's time, since the deadlines in the stream are by its clock.
  void Time(Args) {
    using std::chrono::microseconds;
    const link::Feed* feed = shard_.feed;
    const Millis skew = feed != nullptr ? feed->status().clock_skew.value_or(0ms) : 0ms;
    const int64_t now =
        (std::chrono::system_clock::now().time_since_epoch() + skew) / microseconds(1);
    std::string reply;
    resp::AppendCommand(
        reply, {resp::Decimal(now / std::micro::den), resp::Decimal(now % std::micro::den)});
    stream_.Send(reply);
  }

  void Replconf(Args args) {
    if (args.size() % 2 != 0) return Fail("ERR syntax error");
    for (; !args.empty(); args = args.subspan(2)) {
      const auto is = [&](std::string_view option) { return EqualsIgnoreCase(args[0], option); };
      const std::optional<uint16_t> number = ParseInt<uint16_t>(args[1]);
      if (is("ack") || is("getack")) return;
      if (is("listening-port") && number) {
        request_.address.port = *number;
      } else if (is("ip-address") && IsHost(args[1])) {
        request_.address.host = args[1];
      } else if (is("rdb-only") && number) {
        request_.snapshot_only = *number != 0;
      } else if (is("capa")) {
        request_.psync2 = request_.psync2 || EqualsIgnoreCase(args[1], "psync2");
      } else {
        return Fail("ERR Unrecognized REPLCONF option: " + Quote(args[0]));
      }
    }
    Accept(args);
  }

  void Sync(Args) { open_ = Replicate(shard_, stream_, request_); }

  void Psync(Args args) {
    const std::optional<int64_t> next = ParseInt(args[1]);
    // A master that asks this waits to be replaced by us.
    if (args.size() > 2) return Fail("ERR keyferry holds no data set, and cannot be promoted");
    if (!next) return Fail("ERR value is not an integer or out of range");
    ReplicaRequest request = request_;
    request.psync = true;
    request.id = args[0];
    if (*next > 0 && args[0] != "?") request.had = Offset(*next - 1);
    open_ = Replicate(shard_, stream_, request);
  }

  // In a failover, Sentinel tells each connected replica in turn to follow the new master, and
  // waits until its INFO agrees. The rest of this class keeps our turn from costing any time.

  void Client(Args args) {
    const bool naming = args.size() == 2 && EqualsIgnoreCase(args[0], "setname");
    sentinel_ = sentinel_ || (naming && args[1].starts_with("sentinel-"));
    if (logged_in_) {
      return naming || EqualsIgnoreCase(args[0], "setinfo") ? Accept(args) : Unknown("CLIENT");
    }
    WantLogin();
    // It would wait ten seconds for an INFO that it may not read. Disconnected, we get no turn.
    if (sentinel_) open_ = false;
  }

  void ReplicaOf(Args args) {
    const std::optional<uint16_t> port = ParseInt<uint16_t>(args[1]);
    if (!port) return Fail("ERR keyferry holds no data set, and cannot be promoted");
    if (!sentinel_ || !IsHost(args[0])) {
      return Fail("ERR keyferry follows the source that it was started with");
    }
    claimed_master_ = {std::string(args[0]), *port};
    last_info_.reset();
    Accept(args);
  }

  // A failover has Sentinel ask a second after its last answer, and at every tick until it has a
  // new one. So by putting it off, we have the question come right behind its order.
  void Info(Args sections) {
    if (sentinel_ && last_info_ && Since(*last_info_) < kSentinelInfoPeriod) {
      return Fail("TRYAGAIN nothing has changed");
    }
    last_info_ = SteadyNow();
    Bulk(InfoText(shard_, sections, claimed_master_));
  }

  // Sentinel's greetings to its peers go no further.
  void Publish(Args) { sentinel_ ? stream_.Send(":0\r\n") : Unknown("PUBLISH"); }

  void Subscribe(Args args) {
    if (!sentinel_) return Unknown("SUBSCRIBE");
    std::string reply = "*3\r\n";
    resp::AppendBulk(reply, "subscribe");
    resp::AppendBulk(reply, args[0]);
    stream_.Send(reply + ":1\r\n");
  }

  ServedShard& shard_;
  net::Stream& stream_;
  bool open_ = true;
  bool logged_in_;
  ReplicaRequest request_;

  bool sentinel_ = false;
  std::optional<config::HostPort> claimed_master_;
  std::optional<SteadyTime> last_info_;
};

// Answers one connection's commands until it ends. None of them changes anything.
void Converse(ServedShard& shard, net::Stream& stream) {
  ++shard.connections;
  Status status;
  if (shard.options.tls.enabled) status = stream.AcceptTls(shard.options.tls, kLoginTimeout);
  if (status.ok()) status = ClientSession(shard, stream).Run();
  if (!status.ok()) log::Debug("client {}: {}", stream.peer().ToString(), status.message());
  --shard.connections;
}

constexpr Millis kWatchPeriod{100};

struct Port {
  Port(const config::ListenOptions& options, std::unique_ptr<net::Listener> listener)
      : shard(options, listener->address().port),
        acceptor(std::move(listener),
                 {"serve", ReplicaServer::kMaxConnectionsPerPort,
                  "-ERR max number of clients reached\r\n", /*public_port=*/true},
                 [this](net::Stream& stream) { Converse(shard, stream); }) {
    log::Info("serving replicas on {}", acceptor.address().ToString());
  }

  ServedShard shard;
  net::Acceptor acceptor;
};

Result<std::unique_ptr<net::Listener>> ListenAbove(const config::HostPort& first, size_t shard) {
  if (first.port + shard > UINT16_MAX) return Status(Code::kFailed, "the ports end at 65535");
  return net::Listener::OnTcp({first.host, static_cast<uint16_t>(first.port + shard)});
}

}  // namespace

Result<std::unique_ptr<ReplicaServer>> ReplicaServer::Open(const config::ListenOptions& options,
                                                           Feeds feeds) {
  if (options.tls.enabled) KF_TRY(net::TlsSession::ForServer(options.tls));
  const config::HostPort address = options.address.value_or(config::HostPort{});
  if (!config::IsLoopback(address.host) && options.password.empty()) {
    return Error(Code::kUsage, "{} would hand the whole data set to anyone; give it a password",
                 address.ToString());
  }
  KF_ASSIGN(auto first, net::Listener::OnTcp(address));
  return std::unique_ptr<ReplicaServer>(
      new ReplicaServer(options, std::move(feeds), std::move(first)));
}

ReplicaServer::ReplicaServer(config::ListenOptions options, Feeds feeds,
                             std::unique_ptr<net::Listener> first)
    : options_(std::move(options)),
      feeds_(std::move(feeds)),
      first_(std::move(first)),
      worker_("serve-ports", [this](net::Loop& loop) { Run(loop); }) {}

void ReplicaServer::Run(net::Loop& loop) {
  const config::HostPort first = first_->address();
  std::map<size_t, Port> ports;
  std::set<size_t> warned;
  ports.try_emplace(0, options_, std::move(first_));
  do {
    const std::vector<link::Feed*> feeds = feeds_();
    for (size_t i = 0; i < feeds.size(); ++i) {
      if (feeds[i] == nullptr) continue;
      if (!ports.contains(i)) {
        auto listener = ListenAbove(first, i);
        if (!listener.ok()) {
          if (warned.insert(i).second) {
            log::Warn("shard {} serves no replicas for now: {}", i, listener.status().message());
          }
          continue;
        }
        ports.try_emplace(i, options_, std::move(*listener));
      }
      ServedShard& shard = ports.at(i).shard;
      shard.feed = feeds[i];
      shard.Observe();
    }
  } while (loop.Sleep(kWatchPeriod).ok());
}

}  // namespace keyferry::serve
