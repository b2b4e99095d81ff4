// Where a server is, how to log in to it, and how that is written.
#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "config/parsed.h"

namespace keyferry::config {

struct HostPort {
  std::string host;  // A name or an IP address; IPv6 without brackets.
  uint16_t port = 0;

  // "host:port", with brackets round an IPv6 address.
  [[nodiscard]] std::string ToString() const;
  auto operator<=>(const HostPort&) const = default;
};

struct Login {
  std::string user;
  std::string password;
  bool awaited = false;  // The user is made again after a restart, so a refusal will pass.
};

struct Tls {
  bool enabled = false;
  bool verify = true;
  std::string ca_file;
  std::string cert_file;
  std::string key_file;
  std::string server_name;  // For SNI and verification; the host when empty.
};

// What has been asked of a deployment.
struct Usage {
  std::atomic<uint64_t> commands = 0;
  std::atomic<uint64_t> bytes_read = 0;
  std::atomic<uint64_t> forks = 0;
};

struct Address {
  enum class Kind { kTcp, kUnix, kSentinel, kFile };

  Kind kind = Kind::kTcp;
  HostPort tcp;
  std::string path;  // kUnix and kFile.
  std::vector<HostPort> sentinels;
  std::string master_name;
  Login login;
  Login sentinel_login;
  Tls tls;
  std::string client_name;       // If set, each connection takes it, and says it in a PING.
  std::shared_ptr<Usage> usage;  // If set, each connection to the address adds to it.

  // Another node of the same deployment: only the place differs.
  [[nodiscard]] Address At(HostPort node) const;
  // This address, with the logins that it lacks and the TLS settings taken from `defaults`.
  [[nodiscard]] Address Filled(const Address& defaults) const;
  // For people and files. Never holds the password.
  [[nodiscard]] std::string ToString() const;
};

// host:port, redis://, rediss://, unix://, redis+sentinel:// or rediss+sentinel://.
Parsed<Address> ParseAddress(std::string_view text);
// As ParseAddress, or the path of a file; "-" is standard input.
Parsed<Address> ParseSource(std::string_view text);
// A port of ours: HOST:PORT, or PORT or :PORT for loopback.
Parsed<HostPort> ParseListenAddress(std::string_view text);
// Whether only this machine can reach `host`. Names other than localhost are not resolved.
bool IsLoopback(const std::string& host);

}  // namespace keyferry::config
