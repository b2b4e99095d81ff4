// What scan mode asks of the source, on an ordinary connection.
#pragma once

#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "proxy/link/shared/source_reset.h"
#include "proxy/net/client.h"
#include "proxy/resp/info.h"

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

class Source {
 public:
  using Visit = std::function<Status(const Dump&)>;
  using VisitNames = std::function<Status(Db, std::span<const std::string_view>)>;

  // kFailed for a server that is too old.
  static Result<Source> Connect(net::Loop& loop, const config::Address& address, Millis timeout);

  // The value of notify-keyspace-events; nothing where CONFIG is forbidden.
  Result<std::optional<std::string>> ReadEventSetting();
  // Nothing where the source does not count them. kRetry on a replica.
  Result<std::optional<SilentCalls>> ReadSilentCalls();
  Result<link::SourceInfo> ReadSourceInfo();
  Result<Libraries> ReadLibraries();
  Result<std::chrono::microseconds> ReadTime();

  // Every key that is there throughout, at least once. `visit` may call Read.
  Status Scan(const VisitNames& visit);
  // In any order. Keys of a slot that another shard owns are left out.
  Status Read(Db db, std::span<const std::string_view> keys, const Visit& visit);

 private:
  explicit Source(std::unique_ptr<net::Client> client) : client_(std::move(client)) {}

  Result<resp::Info> Info(std::string_view section);
  Status Select(Db db);
  void Ask(std::string_view key);
  void QueueForKey(std::string_view command, std::string_view key);
  Result<net::Reply> ReadForKey();
  // False if the deadline was read as the server's clock ticked, and must be read again.
  Result<bool> Take(std::string_view key, const Visit& visit);
  [[nodiscard]] bool has_expire_time() const { return version_ >= resp::Version{7, 0}; }

  std::unique_ptr<net::Client> client_;
  resp::Version version_;
  bool cluster_ = false;
  Db db_ = 0;
};

// The channels to subscribe to, or kFailed with the cure if `setting` leaves changes untold.
Result<std::string> PatternFor(const std::optional<std::string>& setting);

}  // namespace keyferry::scan
