// Every setting as a validated plain value. The initialisers are the defaults.
#pragma once

#include <chrono>
#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "config/address.h"

namespace keyferry::config {

enum class Mode { kPsync, kScan };
enum class OnSourceReset { kHold, kFollow };
enum class Expiry { kAuto, kHold };
enum class Existing { kRefuse, kReplace, kFlush };
enum class Fsync { kAlways, kEverySec, kNo };
// kAuto drops applied files where nobody else needs them, and otherwise rewrites.
enum class Reclaim { kAuto, kDrop, kRewrite };
enum class VerifyMode { kFull, kSample, kCounts };
enum class LogLevel { kDebug, kInfo, kWarn, kError };

struct AofOptions {
  Fsync fsync = Fsync::kEverySec;
  uint64_t rotate_bytes = uint64_t{64} << 20;
  std::optional<uint64_t> max_disk_bytes;
  Reclaim reclaim = Reclaim::kAuto;
  // Space is reclaimed once the incremental files outgrow both this and the base.
  uint64_t reclaim_after_bytes = uint64_t{1} << 30;
};

struct LinkOptions {
  Mode mode = Mode::kPsync;
  OnSourceReset on_source_reset = OnSourceReset::kHold;
  std::string psync_command = "PSYNC";
  std::map<HostPort, std::string> psync_commands;  // For servers that have a name of their own.
  // How long the source may be silent before the link is cut and made again.
  std::chrono::milliseconds timeout = std::chrono::seconds(60);

  [[nodiscard]] const std::string& PsyncCommandOf(const Address& server) const {
    const auto own = psync_commands.find(server.tcp);
    return own != psync_commands.end() ? own->second : psync_command;
  }
};

// Cluster slots from `first` to `last`, both included.
struct SlotRange {
  uint16_t first = 0;
  uint16_t last = 0;
  bool operator==(const SlotRange&) const = default;
};

// Which of the source's data is carried, and where to.
struct SelectionOptions {
  std::vector<std::string> include_keys;  // Globs; empty means every key.
  std::vector<std::string> exclude_keys;
  std::vector<std::string> include_types;  // As TYPE says them, or "module"; empty means all.
  std::vector<std::string> exclude_types;
  std::vector<uint32_t> exclude_dbs;
  std::map<uint32_t, uint32_t> db_map;
  std::vector<SlotRange> slots;  // Sorted, and apart from each other; empty means every slot.
  std::string key_prefix;        // Put before each key on the target. Holds no brace.
  bool removes_prefix = false;  // The way back carries only keys with the prefix, and takes it off.
};

// Of what is written to the target. 0 is no limit.
struct RateOptions {
  std::optional<uint64_t> bytes_per_second;
  std::optional<uint64_t> commands_per_second;
};

struct ListenOptions {
  std::optional<HostPort> address;
  std::string password;
  Tls tls;  // Enabled by a certificate. With `ca_file`, clients need one that it signed.
};

// The control API over TCP: the process's end, and that of the commands which reach it.
struct ControlOptions {
  std::optional<HostPort> address;
  Tls tls;  // As for ListenOptions.
  std::string token;
  std::vector<HostPort> at;
  Tls at_tls;
};

struct VerifyOptions {
  VerifyMode mode = VerifyMode::kFull;
  uint64_t sample_keys = 10000;
  bool repair = false;
  std::chrono::milliseconds ttl_tolerance{0};
  int rechecks = 5;  // Rounds for keys that differ, where no migration gives an offset.
  std::optional<uint64_t> keys_per_second;
  std::string report_file;
};

struct CutoverOptions {
  std::chrono::milliseconds timeout = std::chrono::seconds(10);
  // How long the source stays paused after the cutover, for moving the clients.
  std::chrono::milliseconds pause = std::chrono::seconds(60);
  std::string hook;
  bool force = false;
};

enum class FenceMode { kAuto, kNone };

// Beside those of the cutover, whose `pause` is how long the hook may take.
struct SwitchOptions {
  bool back = false;
  bool dry_run = false;
  bool one_way = false;
  FenceMode fence = FenceMode::kAuto;
};

struct WaitOptions {
  bool in_sync = false;
  std::optional<std::chrono::milliseconds> timeout;
};

struct Options {
  std::optional<Address> source;
  std::vector<Address> more_sources;  // Independent of `source`, and bound for the same target.
  // The source's login and TLS settings alone, for addresses that are read later.
  Address source_defaults;
  std::optional<Address> target;
  std::string dir = "keyferry-data";
  std::vector<std::string> more_dirs;  // Further sidecars that a command addresses as one.
  bool from_replicas = false;
  std::string pairs_file;
  std::vector<std::string> only;     // Globs, for the names of pairs.
  std::optional<int> max_snapshots;  // Taken at the same time, over all shards.
  std::optional<int> max_snapshots_per_host;
  bool skip_unsupported = false;
  Expiry expiry = Expiry::kAuto;
  Existing existing = Existing::kRefuse;
  std::chrono::milliseconds lag_threshold = std::chrono::seconds(1);
  AofOptions aof;
  LinkOptions link;
  SelectionOptions selection;
  RateOptions rate;
  // The target is a proxy, in front of servers of this Redis version, such as "7.0".
  std::string target_proxy;
  ListenOptions listen;
  std::optional<HostPort> http;
  ControlOptions control;
  VerifyOptions verify;
  CutoverOptions cutover;
  WaitOptions wait;
  bool json = false;
  bool yes = false;    // Do not ask for confirmation.
  bool force = false;  // Go on past a named refusal.
  LogLevel log_level = LogLevel::kInfo;
  // The settings that were given, without secrets or addresses, for the record.
  std::map<std::string, std::vector<std::string>> stated;

  [[nodiscard]] int snapshots_at_once() const {
    return max_snapshots.value_or(pairs_file.empty() ? 2 : 8);
  }
  [[nodiscard]] int snapshots_per_host() const {
    return max_snapshots_per_host.value_or(pairs_file.empty() ? snapshots_at_once() : 2);
  }
};

}  // namespace keyferry::config
