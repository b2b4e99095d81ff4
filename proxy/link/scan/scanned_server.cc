#include "proxy/link/scan/scanned_server.h"

#include <algorithm>
#include <array>

#include "core/base/text.h"
#include "core/client/reply.h"
#include "core/keys/key_reader.h"

namespace keyferry::scan {
namespace {

using Micros = std::chrono::microseconds;

constexpr resp::Version kFirstWithNotifications{2, 8};
constexpr resp::Version kFirstWithFunctions{7, 0};
// The source buffers the values of this many keys at once.
constexpr size_t kKeysPerRead = 128;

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

Result<ScannedServer> ScannedServer::Connect(net::Loop& loop, const config::Address& address,
                                             Millis timeout) {
  KF_ASSIGN(auto client,
            RedisClient::Connect(loop, {address}, {.timeout = std::min(timeout, kDefaultTimeout)},
                                 RedisClient::Reach::kOneNode));
  Node& node = client->AnyMaster();
  node.set_timeout(timeout);
  node.ForbidReconnect();
  // The client does without INFO, but a scan cannot.
  KF_ASSIGN(const resp::Info info, node.Info("server"));
  if (info.version() < kFirstWithNotifications) {
    return Error(Code::kFailed, "{} has no keyspace notifications, which --mode scan needs",
                 info.product());
  }
  return ScannedServer(std::move(client));
}

Result<std::optional<std::string>> ScannedServer::ReadEventSetting() {
  KF_ASSIGN(const Reply reply, node().CallIfAllowed({"CONFIG", "GET", "notify-keyspace-events"}));
  return reply[1].type() == Reply::Type::kBulk ? std::optional(std::string(reply[1].text()))
                                               : std::nullopt;
}

Result<std::optional<SilentCalls>> ScannedServer::ReadSilentCalls() {
  KF_ASSIGN(const resp::Info replication, node().Info("replication"));
  if (replication.Text("role") == "slave") {
    return Error(Code::kRetry,
                 "it is a replica, which sends no notification when it reloads its data; --mode "
                 "scan reads from masters");
  }
  KF_ASSIGN(const Reply reply, node().CallIfAllowed({"INFO", "commandstats"}));
  if (reply.text().find("cmdstat_") == std::string::npos) return std::optional<SilentCalls>();
  const resp::Info stats(reply.text());
  SilentCalls calls{.infos = Calls(stats, "info")};
  for (const char* name : kSweeping) calls.sweeping[name] = Calls(stats, name);
  for (const auto& [name, since] : kAnnouncedSince) {
    if (client_->version() < since) calls.sweeping[name] = Calls(stats, name);
  }
  for (const char* name : kOnStreamGroups) calls.stream_groups += Calls(stats, name);
  for (const char* name : kOnFunctions) calls.functions += Calls(stats, name);
  return std::optional(std::move(calls));
}

Result<link::SourceInfo> ScannedServer::ReadSourceInfo() {
  KF_ASSIGN(const Reply reply, node().Call({"INFO", "default"}));
  link::SourceInfo source_info = link::ParseSourceInfo(reply.text());
  if (source_info.keys) return source_info;
  // A scan reads the databases that this lists, so it finds no more keys than are counted here.
  KF_ASSIGN(const resp::Info keyspace, node().Info("keyspace"));
  uint64_t keys = 0;
  for (const auto& [db, count] : keyspace.key_counts()) keys += count;
  source_info.keys = keys;
  return source_info;
}

Result<Libraries> ScannedServer::ReadLibraries() {
  Libraries libraries;
  if (client_->version() < kFirstWithFunctions) return libraries;
  KF_ASSIGN(const Reply reply, node().Send({"FUNCTION", "LIST", "WITHCODE"}));
  // A service that has taken the command away has no libraries either.
  if (reply.is_error() && !reply.text().starts_with("ERR unknown")) {
    return reply.error().In("FUNCTION LIST");
  }
  for (const Reply& library : reply) {
    libraries.emplace(library.Field("library_name").text(), library.Field("library_code").text());
  }
  return libraries;
}

Result<Micros> ScannedServer::ReadTime() {
  KF_ASSIGN(const Reply reply, node().Call({"TIME"}));
  const auto time = reply.UnixTime();
  if (!time) return Error(Code::kFailed, "its answer to TIME is not a time");
  return *time;
}

Status ScannedServer::Read(const KeyList& list, const Visit& visit) {
  KeyReader reader(*client_);
  reader.AvoidTransactions();
  for (auto keys = std::span(list.keys); !keys.empty();) {
    const auto part = keys.first(std::min(kKeysPerRead, keys.size()));
    keys = keys.subspan(part.size());
    KF_TRY(reader.Read({list.db, {part.begin(), part.end()}}, KeyReader::Parts::kValueAndDeadline));
    for (size_t i = 0; i < part.size(); ++i) {
      const KeyState& state = reader.state(i);
      if (state.elsewhere) continue;
      KF_TRY(visit(state.exists ? Dump{list.db, part[i], state.dump, state.deadline}
                                : Dump{list.db, part[i]}));
    }
  }
  return {};
}

}  // namespace keyferry::scan
