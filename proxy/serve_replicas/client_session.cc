#include "proxy/serve_replicas/client_session.h"

#include <openssl/crypto.h>

#include <algorithm>
#include <array>

#include "core/base/log.h"
#include "core/base/text.h"
#include "core/resp/encode.h"
#include "proxy/serve_replicas/info_reply.h"
#include "proxy/serve_replicas/sender.h"

namespace keyferry::serve {
namespace {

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

}  // namespace

void Converse(ServedShard& shard, net::Stream& stream) {
  ++shard.connections;
  Status status;
  if (shard.options.tls.enabled) status = stream.AcceptTls(shard.options.tls, kLoginTimeout);
  if (status.ok()) status = ClientSession(shard, stream).Run();
  if (!status.ok()) log::Debug("client {}: {}", stream.peer().ToString(), status.message());
  --shard.connections;
}

}  // namespace keyferry::serve
