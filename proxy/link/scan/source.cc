#include "proxy/link/scan/source.h"

#include <algorithm>
#include <array>
#include <limits>

#include "proxy/base/text.h"
#include "proxy/resp/time.h"

namespace keyferry::scan {
namespace {

using Micros = std::chrono::microseconds;

constexpr resp::Version kFirstWithNotifications{2, 8};
constexpr resp::Version kFirstWithFunctions{7, 0};
constexpr std::string_view kKeysPerScan = "512";
// The source buffers the values of this many keys at once.
constexpr size_t kKeysPerRead = 128;
constexpr int kMaxReadsOfAKey = 50;

// Redis 8 counts its commands on vector sets in capitals.
constexpr std::array kSweeping = {"flushall", "flushdb", "swapdb", "replicaof",
                                  "slaveof",  "VADD",    "VREM",   "VSETATTR"};
// Servers that are older than these versions announce no change by the command.
constexpr std::array<std::pair<const char*, resp::Version>, 6> kAnnouncedSince = {{
    {"lrem", {3, 2}},
    {"persist", {6, 2}},
    {"move", {6, 2}},
    {"migrate", {6, 2}},
    {"restore", {6, 2}},
    {"restore-asking", {6, 2}},
}};
constexpr std::array kOnStreamGroups = {"xreadgroup", "xack",  "xclaim",  "xautoclaim", "xackdel",
                                        "xdelex",     "xnack", "xcfgset", "xidmprecord"};
constexpr std::array kOnFunctions = {"function|load", "function|delete", "function|flush",
                                     "function|restore"};

uint64_t Calls(const resp::Info& stats, const std::string& command) {
  return ParseInt<uint64_t>(stats.Item("cmdstat_" + command, "calls")).value_or(0);
}

Result<Micros> TimeIn(const net::Reply& reply) {
  if (reply.is_error()) return net::ServerError(reply.text).In("TIME");
  const auto time = resp::ParseTime(reply[0].text, reply[1].text);
  if (!time) return Error(Code::kFailed, "its answer to TIME is not a time");
  return *time;
}

}  // namespace

Result<std::string> PatternFor(const std::optional<std::string>& setting) {
  if (!setting) return std::string("__key*@*__:*");
  const auto has = [&](char flag) { return setting->find(flag) != std::string::npos; };
  const std::string lacking = std::string(has('A') ? "" : "A") + (has('E') || has('K') ? "" : "E");
  if (lacking.empty()) return std::string(has('E') ? "__keyevent@*__:*" : "__keyspace@*__:*");
  return Error(Code::kFailed,
               "--mode scan needs a notification of every change, but notify-keyspace-events is "
               "{}; run `CONFIG SET notify-keyspace-events {}{}` on every node of the source, or "
               "set that in your provider's console",
               Quote(*setting), Printable(*setting), lacking);
}

Result<Source> Source::Connect(net::Loop& loop, const config::Address& address, Millis timeout) {
  KF_ASSIGN(auto client, net::Client::Connect(loop, address));
  client->set_timeout(timeout);
  Source source(std::move(client));
  KF_ASSIGN(const resp::Info info, source.Info("default"));
  source.version_ = info.version();
  source.cluster_ = info.Text("cluster_enabled") == "1";
  if (source.version_ < kFirstWithNotifications) {
    return Error(Code::kFailed, "{} has no keyspace notifications, which --mode scan needs",
                 info.product());
  }
  return source;
}

Result<resp::Info> Source::Info(std::string_view section) {
  KF_ASSIGN(const net::Reply reply, client_->Call({"INFO", section}).In("INFO"));
  return resp::Info(reply.text);
}

Result<std::optional<std::string>> Source::ReadEventSetting() {
  client_->Queue({"CONFIG", "GET", "notify-keyspace-events"});
  KF_ASSIGN(const net::Reply reply, client_->Read());
  if (reply.is_error() && net::ServerError(reply.text).temporary()) {
    return net::ServerError(reply.text);
  }
  return reply[1].type == net::Reply::Type::kString ? std::optional(reply[1].text) : std::nullopt;
}

Result<std::optional<SilentCalls>> Source::ReadSilentCalls() {
  KF_ASSIGN(const resp::Info replication, Info("replication"));
  if (replication.Text("role") == "slave") {
    return Error(Code::kRetry,
                 "it is a replica, which sends no notification when it reloads its data; --mode "
                 "scan reads from masters");
  }
  client_->Queue({"INFO", "commandstats"});
  KF_ASSIGN(const net::Reply reply, client_->Read());
  if (reply.is_error() && net::ServerError(reply.text).temporary()) {
    return net::ServerError(reply.text);
  }
  if (reply.text.find("cmdstat_") == std::string::npos) return std::optional<SilentCalls>();
  const resp::Info stats(reply.text);
  SilentCalls calls{.infos = Calls(stats, "info")};
  for (const char* name : kSweeping) calls.sweeping[name] = Calls(stats, name);
  for (const auto& [name, since] : kAnnouncedSince) {
    if (version_ < since) calls.sweeping[name] = Calls(stats, name);
  }
  for (const char* name : kOnStreamGroups) calls.stream_groups += Calls(stats, name);
  for (const char* name : kOnFunctions) calls.functions += Calls(stats, name);
  return std::optional(std::move(calls));
}

Result<link::SourceInfo> Source::ReadSourceInfo() {
  KF_ASSIGN(const net::Reply reply, client_->Call({"INFO", "default"}).In("INFO"));
  link::SourceInfo source_info = link::ParseSourceInfo(reply.text);
  if (source_info.keys) return source_info;
  // A scan reads the databases that this lists, so it finds no more keys than are counted here.
  KF_ASSIGN(const resp::Info keyspace, Info("keyspace"));
  uint64_t keys = 0;
  for (const auto& [db, count] : keyspace.key_counts()) keys += count;
  source_info.keys = keys;
  return source_info;
}

Result<Libraries> Source::ReadLibraries() {
  Libraries libraries;
  if (version_ < kFirstWithFunctions) return libraries;
  client_->Queue({"FUNCTION", "LIST", "WITHCODE"});
  KF_ASSIGN(const net::Reply reply, client_->Read());
  // A service that has taken the command away has no libraries either.
  if (reply.is_error() && !reply.text.starts_with("ERR unknown")) {
    return net::ServerError(reply.text).In("FUNCTION LIST");
  }
  for (const net::Reply& library : reply.elements) {
    std::map<std::string_view, std::string_view> fields;
    for (size_t i = 0; i < library.elements.size(); i += 2) {
      fields[library[i].text] = library[i + 1].text;
    }
    libraries.emplace(fields["library_name"], fields["library_code"]);
  }
  return libraries;
}

Result<Micros> Source::ReadTime() {
  client_->Queue({"TIME"});
  KF_ASSIGN(const net::Reply reply, client_->Read());
  return TimeIn(reply);
}

Status Source::Select(Db db) {
  if (db != db_) KF_TRY(client_->Call({"SELECT", std::to_string(db)}).In("SELECT"));
  db_ = db;
  return {};
}

Status Source::Scan(const VisitNames& visit) {
  KF_ASSIGN(const resp::Info keyspace, Info("keyspace"));
  for (const auto& [db, count] : keyspace.key_counts()) {
    std::string cursor = "0";
    do {
      KF_TRY(Select(db));
      KF_ASSIGN(const net::Reply reply,
                client_->Call({"SCAN", cursor, "COUNT", kKeysPerScan}).In("SCAN"));
      cursor = reply[0].text;
      if (cursor.empty()) return Error(Code::kFailed, "its answer to SCAN has no cursor");
      std::vector<std::string_view> keys;
      for (const net::Reply& key : reply[1].elements) keys.emplace_back(key.text);
      KF_TRY(visit(db, keys));
    } while (cursor != "0");
  }
  return {};
}

// No transaction is needed: a key that changes between the commands is announced, and read again.
Status Source::Read(Db db, std::span<const std::string_view> keys, const Visit& visit) {
  KF_TRY(Select(db));
  for (size_t first = 0; first < keys.size(); first += kKeysPerRead) {
    const auto part = keys.subspan(first, std::min(kKeysPerRead, keys.size() - first));
    std::vector<std::string_view> pending(part.begin(), part.end());
    for (int round = 0; !pending.empty(); ++round) {
      if (round == kMaxReadsOfAKey) {
        return Error(Code::kRetry, "the deadline of {} could not be read within one millisecond",
                     Quote(pending.front()));
      }
      for (const std::string_view key : pending) Ask(key);
      for (const std::string_view key : std::exchange(pending, {})) {
        KF_ASSIGN(const bool exact, Take(key, visit));
        if (!exact) pending.push_back(key);
      }
    }
  }
  return {};
}

void Source::QueueForKey(std::string_view command, std::string_view key) {
  // The key may be in a slot that this node is importing.
  if (cluster_) client_->Queue({"ASKING"});
  client_->Queue({command, key});
}

Result<net::Reply> Source::ReadForKey() {
  if (cluster_) KF_TRY(client_->Read());
  return client_->Read();
}

void Source::Ask(std::string_view key) {
  QueueForKey("DUMP", key);
  if (has_expire_time()) return QueueForKey("PEXPIRETIME", key);
  client_->Queue({"TIME"});
  QueueForKey("PTTL", key);
  client_->Queue({"TIME"});
}

Result<bool> Source::Take(std::string_view key, const Visit& visit) {
  const auto read_time = [this]() -> Result<WallTime> {
    if (has_expire_time()) return WallTime();
    KF_ASSIGN(const net::Reply reply, client_->Read());
    KF_ASSIGN(const Micros time, TimeIn(reply));
    return WallTime(std::chrono::floor<Millis>(time));
  };
  KF_ASSIGN(const net::Reply value, ReadForKey());
  KF_ASSIGN(const WallTime before, read_time());
  KF_ASSIGN(const net::Reply left, ReadForKey());
  KF_ASSIGN(const WallTime after, read_time());

  Dump dump{.db = db_, .key = key};
  for (const net::Reply* reply : {&value, &left}) {
    if (!reply->is_error()) continue;
    if (reply->text.starts_with("MOVED ")) return true;
    if (!reply->text.starts_with("ASK ")) {
      return net::ServerError(reply->text).In(fmt::format("key {} in db {}", Quote(key), db_));
    }
  }
  constexpr int64_t kNoSuchKey = -2;
  if (!value.is_error() && !left.is_error() && left.integer != kNoSuchKey) {
    dump.payload = value.text;
  }
  if (!dump.payload.empty() && left.integer >= 0) {
    if (before != after || (left.integer == 0 && !has_expire_time())) return false;
    const int64_t most = std::numeric_limits<int64_t>::max() - ToUnixMs(before);
    dump.deadline = before + Millis(std::min(left.integer, most));
  }
  KF_TRY(visit(dump));
  return true;
}

}  // namespace keyferry::scan
