// What scan mode asks of the source, on an ordinary connection.
#pragma once

#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>

#include "core/client/node.h"
#include "core/keys/key_scan.h"
#include "core/resp/info.h"
#include "proxy/link/source/source_reset.h"

namespace keyferry::scan {

// Its views last for the visit.
struct Dump {
  Db db = 0;
  std::string_view key;
  std::string_view payload;  // Empty if there is no such key.
  std::optional<Deadline> deadline;
};

// Calls of the commands that change data and send no notification. Only differences matter.
struct SilentCalls {
  std::map<std::string, uint64_t> sweeping;  // By name: those that may change any key.
  uint64_t stream_groups = 0;
  uint64_t functions = 0;
  uint64_t infos = 0;  // Ours among them, so this falls only when the counts are reset.
};

using Libraries = std::map<std::string, std::string>;  // Code by name.

class ScannedServer {
 public:
  using Visit = std::function<Status(const Dump&)>;

  // kFailed for a server that is too old.
  static Result<ScannedServer> Connect(net::Loop& loop, const config::Address& address,
                                       Millis timeout);

  // The value of notify-keyspace-events; nothing where CONFIG is forbidden.
  Result<std::optional<std::string>> ReadEventSetting();
  // Nothing where the source does not count them. kRetry on a replica.
  Result<std::optional<SilentCalls>> ReadSilentCalls();
  Result<link::SourceInfo> ReadSourceInfo();
  Result<Libraries> ReadLibraries();
  Result<std::chrono::microseconds> ReadTime();

  // Every key that is there throughout, at least once. `visit` may call Read.
  Status Scan(const KeyListVisitor& visit) { return ScanKeys(*client_, visit); }
  // Keys of a slot that another shard owns are left out.
  Status Read(const KeyList& list, const Visit& visit);

 private:
  explicit ScannedServer(std::unique_ptr<RedisClient> client) : client_(std::move(client)) {}
  Node& node() { return client_->AnyMaster(); }

  std::unique_ptr<RedisClient> client_;
};

// The channels to subscribe to, or kFailed with the cure if `setting` leaves changes untold.
Result<std::string> PatternFor(const std::optional<std::string>& setting);

}  // namespace keyferry::scan
