#include "config/address.h"

#include <arpa/inet.h>
#include <sys/stat.h>

#include <algorithm>
#include <array>
#include <cctype>
#include <charconv>
#include <optional>
#include <utility>

#include "config/values.h"

namespace keyferry::config {

std::string HostPort::ToString() const {
  const bool ipv6 = host.find(':') != std::string::npos;
  return (ipv6 ? "[" + host + "]" : host) + ":" + std::to_string(port);
}

Address Address::At(HostPort node) const {
  return Address{.tcp = std::move(node),
                 .login = login,
                 .tls = tls,
                 .client_name = client_name,
                 .usage = usage};
}

Address Address::Filled(const Address& defaults) const {
  Address filled = *this;
  if (login.user.empty()) filled.login.user = defaults.login.user;
  if (login.password.empty()) filled.login.password = defaults.login.password;
  filled.sentinel_login = defaults.sentinel_login;
  filled.tls = defaults.tls;
  filled.tls.enabled = tls.enabled || defaults.tls.enabled;
  return filled;
}

std::string Address::ToString() const {
  if (kind == Kind::kTcp) return tcp.ToString();
  if (kind == Kind::kUnix) return "unix://" + path;
  if (kind == Kind::kFile) return path;
  std::string hosts;
  for (const HostPort& sentinel : sentinels) {
    hosts += (hosts.empty() ? "" : ",") + sentinel.ToString();
  }
  return "redis+sentinel://" + hosts + "/" + master_name;
}

namespace {

constexpr size_t kNowhere = std::string_view::npos;
constexpr uint16_t kRedisPort = 6379;
constexpr uint16_t kSentinelPort = 26379;
constexpr std::string_view kSchemeEnd = "://";

struct Scheme {
  std::string_view name;
  Address::Kind kind;
  bool tls;
};

constexpr std::array<Scheme, 7> kSchemes = {{{"redis", Address::Kind::kTcp, false},
                                             {"rediss", Address::Kind::kTcp, true},
                                             {"valkey", Address::Kind::kTcp, false},
                                             {"valkeys", Address::Kind::kTcp, true},
                                             {"unix", Address::Kind::kUnix, false},
                                             {"redis+sentinel", Address::Kind::kSentinel, false},
                                             {"rediss+sentinel", Address::Kind::kSentinel, true}}};

Parsed<std::string> PercentDecode(std::string_view text) {
  std::string decoded;
  for (size_t i = 0; i < text.size(); ++i) {
    auto byte = static_cast<uint8_t>(text[i]);
    if (byte == '%') {
      const std::string_view hex = text.substr(i + 1, 2);
      const char* end = hex.data() + hex.size();
      if (hex.size() != 2 || std::from_chars(hex.data(), end, byte, 16).ptr != end) {
        return Problem{"a % in an address starts an escape such as %40; write % itself as %25"};
      }
      i += hex.size();
    }
    decoded += static_cast<char>(byte);
  }
  return decoded;
}

// As with redis-cli, a login without a colon is a password.
Problem ParseLogin(std::string_view text, Login& login) {
  const size_t colon = text.find(':');
  if (colon == kNowhere) return PercentDecode(text).Into(login.password);
  if (Problem problem = PercentDecode(text.substr(0, colon)).Into(login.user)) return problem;
  return PercentDecode(text.substr(colon + 1)).Into(login.password);
}

Parsed<std::string> ParseIpv6(std::string_view text) {
  const size_t percent = text.find('%');
  const std::string address(text.substr(0, percent));
  in6_addr parsed{};
  if (inet_pton(AF_INET6, address.c_str(), &parsed) != 1) {
    return Problem{"the text in brackets is not an IPv6 address"};
  }
  if (percent == kNowhere) return address;
  const std::string_view zone = text.substr(percent + 1);
  const bool escaped = zone.size() > 2 && zone.starts_with("25");
  return address + "%" + std::string(zone.substr(escaped ? 2 : 0));
}

Parsed<std::string> ParseHost(std::string_view text) {
  if (text.empty()) return Problem{"the host is missing"};
  if (text.front() == '[' && text.back() == ']') return ParseIpv6(text.substr(1, text.size() - 2));
  if (text.find(',') != kNowhere) {
    return Problem{"give one address; any node of a cluster stands for the cluster"};
  }
  if (text.find(':') != kNowhere) {
    return Problem{"too many colons; an IPv6 address goes in brackets, as in [::1]:6379"};
  }
  const auto allowed = [](unsigned char c) {
    return std::isalnum(c) != 0 || c == '.' || c == '-' || c == '_';
  };
  if (!std::ranges::all_of(text, allowed)) {
    return Problem{"a host name holds only letters, digits, dots, hyphens and underscores"};
  }
  return std::string(text);
}

Parsed<HostPort> ParseHostPort(std::string_view text, std::optional<uint16_t> default_port) {
  const size_t colon = text.ends_with(']') ? kNowhere : text.rfind(':');
  HostPort node;
  if (Problem problem = ParseHost(text.substr(0, colon)).Into(node.host)) return problem;
  if (colon == kNowhere) {
    if (!default_port) return Problem{"the port is missing; write HOST:PORT"};
    node.port = *default_port;
  } else if (ParseNumber(text.substr(colon + 1), 1, UINT16_MAX).Into(node.port)) {
    return Problem{"the port is not a number from 1 to 65535"};
  }
  return node;
}

Problem ParseTcp(std::string_view text, Address& address) {
  const size_t slash = text.find('/');
  if (Problem problem = ParseHostPort(text.substr(0, slash), kRedisPort).Into(address.tcp)) {
    return problem;
  }
  // Providers hand out URLs that end in /0 whatever the server holds.
  if (slash == kNowhere || text.substr(slash) == "/" || text.substr(slash) == "/0") return {};
  return {"an address stands for every database; choose with --exclude-db and --db-map"};
}

Problem ParseSentinels(std::string_view text, Address& address) {
  if (text.ends_with('/')) text.remove_suffix(1);
  const size_t slash = text.find('/');
  if (slash == kNowhere || slash + 1 == text.size() || text.find('/', slash + 1) != kNowhere) {
    return {"a Sentinel address ends in the master's name: redis+sentinel://HOST:PORT/NAME"};
  }
  for (const std::string_view piece : CommaSeparated(text.substr(0, slash))) {
    HostPort& sentinel = address.sentinels.emplace_back();
    if (Problem problem = ParseHostPort(piece, kSentinelPort).Into(sentinel)) return problem;
  }
  return PercentDecode(text.substr(slash + 1)).Into(address.master_name);
}

// The last @, so that a password needs no escapes but %25. A socket's path may hold an @ too.
size_t FindLoginEnd(std::string_view text, Address::Kind kind) {
  if (kind == Address::Kind::kUnix) {
    if (text.starts_with('/')) return kNowhere;
    if (const size_t end = text.rfind("@/"); end != kNowhere) return end;
  }
  return text.rfind('@');
}

Problem ParseUrl(std::string_view text, Address& address) {
  if (const size_t end = FindLoginEnd(text, address.kind); end != kNowhere) {
    if (Problem problem = ParseLogin(text.substr(0, end), address.login)) return problem;
    text.remove_prefix(end + 1);
  }
  if (text.find('?') != kNowhere) {
    return {"an address takes no ?options; TLS and logins have flags of their own"};
  }
  if (address.kind == Address::Kind::kTcp) return ParseTcp(text, address);
  if (address.kind == Address::Kind::kSentinel) return ParseSentinels(text, address);
  if (text.empty()) return {"the socket's path is missing; write unix:///PATH"};
  return PercentDecode(text).Into(address.path);
}

bool LooksLikePath(std::string_view text) {
  static constexpr std::array kEndings = {".rdb", ".aof", ".manifest", ".gz"};
  // A colon before any slash, or before an @, is a mistyped address, which must not be echoed as a
  // missing file.
  if (text.find(':') < text.find('/')) return false;
  if (text.substr(0, text.rfind('@') + 1).find(':') != kNowhere) return false;
  return text == "-" || text.find('/') != kNowhere ||
         std::ranges::any_of(kEndings, [text](const char* end) { return text.ends_with(end); });
}

}  // namespace

Parsed<Address> ParseAddress(std::string_view text) {
  text = Trim(text);
  Address address;
  const size_t scheme_end = text.find(kSchemeEnd);
  if (scheme_end == kNowhere) {
    if (text.find('@') != kNowhere) {
      return Problem{"a login goes in a URL: redis://USER:PASSWORD@HOST:PORT"};
    }
    if (LooksLikePath(text)) {
      return Problem{"needs a server, not a path; a Unix socket is unix:///PATH"};
    }
    if (Problem problem = ParseHostPort(text, std::nullopt).Into(address.tcp)) return problem;
    return address;
  }
  const auto* scheme =
      std::ranges::find(kSchemes, Lowercase(text.substr(0, scheme_end)), &Scheme::name);
  if (scheme == kSchemes.end()) {
    return Problem{"a URL starts with redis://, rediss://, unix:// or redis+sentinel://"};
  }
  address.kind = scheme->kind;
  address.tls.enabled = scheme->tls;
  if (Problem problem = ParseUrl(text.substr(scheme_end + kSchemeEnd.size()), address)) {
    return problem;
  }
  return address;
}

Parsed<Address> ParseSource(std::string_view text) {
  Parsed<Address> server = ParseAddress(text);
  const Parsed<std::string> path = ParsePath(text);
  if (server.ok() || !path.ok()) return server;
  struct stat file {};
  const bool exists = stat(path->c_str(), &file) == 0;
  if (exists && S_ISSOCK(file.st_mode)) return Problem{"a Unix socket is written unix:///PATH"};
  if (!exists && !LooksLikePath(text)) return server;
  return Address{.kind = Address::Kind::kFile, .path = *path};
}

Parsed<HostPort> ParseListenAddress(std::string_view text) {
  text = Trim(text);
  const std::string_view port = text.substr(text.starts_with(':') ? 1 : 0);
  if (!port.empty() && port.find_first_not_of("0123456789") == kNowhere) {
    return ParseHostPort("127.0.0.1:" + std::string(port), std::nullopt);
  }
  if (text.find('/') != kNowhere) return Problem{"needs HOST:PORT, not a URL or a path"};
  return ParseHostPort(text, std::nullopt);
}

bool IsLoopback(const std::string& host) {
  in_addr v4{};
  if (inet_pton(AF_INET, host.c_str(), &v4) == 1) return ntohl(v4.s_addr) >> 24 == IN_LOOPBACKNET;
  in6_addr v6{};
  if (inet_pton(AF_INET6, host.c_str(), &v6) == 1) return IN6_IS_ADDR_LOOPBACK(&v6);
  return Lowercase(host) == "localhost";
}

}  // namespace keyferry::config
