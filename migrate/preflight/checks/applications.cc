#include "migrate/preflight/checks/applications.h"

#include <fmt/format.h>

#include <algorithm>
#include <array>

#include "core/base/text.h"
#include "core/client/client_list.h"
#include "migrate/handover/fence.h"
#include "migrate/handover/source_pause.h"

namespace keyferry::migrate::check {
namespace {

// Those that change what a client sees, or what becomes of its writes.
constexpr auto kFeltSettings = std::to_array<std::string_view>(
    {"maxmemory-policy", "notify-keyspace-events", "appendonly", "appendfsync", "save", "timeout",
     "maxclients", "min-replicas-to-write", "proto-max-bulk-len", "lua-time-limit",
     "stop-writes-on-bgsave-error"});
constexpr size_t kClientsListed = 5;

bool IsSameSetting(std::string_view name, std::string_view a, std::string_view b) {
  return name == "notify-keyspace-events" ? std::ranges::is_permutation(a, b) : a == b;
}

class Comparison {
 public:
  Comparison(RedisClient& from, RedisClient& to, FindingList& findings)
      : from_(from), to_(to), findings_(findings) {}

  Status Run() {
    using Part = std::pair<const char*, Status (Comparison::*)()>;
    for (const auto& [topic, part] : {Part("switch-users", &Comparison::CompareUsers),
                                      Part("switch-settings", &Comparison::CompareSettings),
                                      Part("switch-replicas", &Comparison::CompareReplicas),
                                      Part("switch-scripts", &Comparison::LookAtScripts),
                                      Part("switch-clients", &Comparison::LookAtClients)}) {
      topic_ = topic;
      const Status compared = (this->*part)();
      if (!compared.Is(Code::kFailed)) KF_TRY(compared);
      if (!compared.ok())
        Add(Severity::kNote, "not compared: " + compared.message(), "compare that by hand");
    }
    return {};
  }

 private:
  void Add(Severity severity, std::string_view message, std::string_view cure) {
    findings_.push_back({severity, topic_, Printable(message), Printable(cure)});
  }

  Status CompareUsers() {
    if (from_.version() < resp::Version{6, 0}) return {};
    KF_ASSIGN(const AclUsers wanted, ReadAclUsers(from_.AnyMaster()));
    std::set<std::string> told;
    for (Node* master : to_.masters()) {
      KF_ASSIGN(const AclUsers listed, to_.version() < resp::Version{6, 0}
                                           ? Result(AclUsers{{"default", {}}})
                                           : ReadAclUsers(*master));
      const AclUsers present = WithoutFence(listed);
      for (const auto& [name, user] : WithoutFence(wanted)) {
        const auto there = present.find(name);
        const bool missing =
            there == present.end() || (!there->second.enabled && !there->second.all.empty());
        if (!user.enabled || told.contains(name) || (!missing && HasSameLogin(user, there->second)))
          continue;
        told.insert(name);
        Add(missing ? Severity::kProblem : Severity::kWarning,
            fmt::format("{} {} the user {}", master->name(),
                        missing ? "lacks" : "has other passwords or commands for", Quote(name)),
            fmt::format(
                "if applications use it, run on every server there: ACL SETUSER {} reset {}", name,
                fmt::join(user.all, " ")));
      }
    }
    return {};
  }

  [[nodiscard]] bool HasSameLogin(const AclUser& ours, const AclUser& theirs) const {
    // Each release has its own way to write the same commands.
    const bool comparable = from_.info().product() == to_.info().product();
    return theirs.all.empty() || (std::ranges::is_permutation(ours.passwords, theirs.passwords) &&
                                  (!comparable || ours.commands == theirs.commands));
  }

  Status CompareSettings() {
    for (const std::string_view name : kFeltSettings) {
      KF_ASSIGN(const Reply ours, from_.AnyMaster().Call({"CONFIG", "GET", name}));
      KF_ASSIGN(const Reply theirs, to_.AnyMaster().Call({"CONFIG", "GET", name}));
      if (ours.size() < 2 || theirs.size() < 2 ||
          IsSameSetting(name, ours[1].text(), theirs[1].text()))
        continue;
      Add(Severity::kWarning,
          fmt::format("{} is {} on {}, and {} on {}", name, Quote(ours[1].text()), from_.name(),
                      Quote(theirs[1].text()), to_.name()),
          fmt::format("unless that is meant, run on every server there: CONFIG SET {} {}", name,
                      Quote(ours[1].text())));
    }
    return {};
  }

  static Result<bool> HasReplicas(RedisClient& servers) {
    if (servers.cluster())
      return std::ranges::none_of(servers.topology().shards,
                                  [](const ShardLayout& shard) { return shard.replicas.empty(); });
    KF_ASSIGN(const auto replicas, ReplicasOf(servers.AnyMaster()));
    return !replicas.empty();
  }

  Status CompareReplicas() {
    KF_ASSIGN(const bool ours, HasReplicas(from_));
    KF_ASSIGN(const bool theirs, HasReplicas(to_));
    if (!ours || theirs) return {};
    Add(Severity::kWarning,
        fmt::format("each master of {} has a replica, but not each of {}", from_.name(),
                    to_.name()),
        "add replicas before the switch, or nothing can fail over, and WAIT waits in vain");
    return {};
  }

  Status LookAtScripts() {
    KF_ASSIGN(const resp::Info info, from_.AnyMaster().Info("memory"));
    const int64_t count = info.Number("number_of_cached_scripts").value_or(0);
    if (count == 0 || from_.version() < resp::Version{7, 0}) return {};
    Add(Severity::kWarning,
        fmt::format("{} has {} cached scripts, which cannot be read from it", from_.name(), count),
        "make sure that the applications answer NOSCRIPT by sending the script, as most client "
        "libraries do");
    return {};
  }

  Status LookAtClients() {
    KF_ASSIGN(const WriteCommands writes, ReadWriteCommands(to_.AnyMaster()));
    std::vector<std::string> early;
    for (Node* master : to_.masters()) {
      KF_ASSIGN(const auto clients, ReadClients(*master));
      for (const ListedClient& client : clients) {
        if (client.of_application() && (client.blocked() || writes.all.contains(client.command)))
          early.push_back(client.Describe());
      }
    }
    // Behind a fence they can do no harm.
    const Result<AclUsers> users =
        early.empty() ? Result(AclUsers()) : ReadAclUsers(to_.AnyMaster());
    if (const size_t count = early.size(); count > 0 && !(users.ok() && IsFenced(*users))) {
      early.resize(std::min(count, kClientsListed));
      Add(Severity::kWarning,
          fmt::format("{} clients are already writing or blocked on {}: {}", count, to_.name(),
                      fmt::join(early, ", ")),
          "stop them until the switch; what they write or take there is not on the source");
    }
    std::map<std::string, size_t> libraries;
    for (Node* master : from_.masters()) {
      KF_ASSIGN(const auto clients, ReadClients(*master));
      for (const ListedClient& client : clients) {
        if (client.of_application() && !client.library.empty()) ++libraries[client.library];
      }
    }
    std::string text;
    for (const auto& [library, count] : libraries)
      text += fmt::format("{}{} ({})", text.empty() ? "" : ", ", library.substr(0, 64), count);
    if (!text.empty()) {
      Add(Severity::kNote, fmt::format("the clients of {} use {}", from_.name(), text),
          to_.cluster() && !from_.cluster()
              ? "give each its cluster mode"
              : "make sure that each finds the new address when it reconnects");
    }
    return {};
  }

  RedisClient& from_;
  RedisClient& to_;
  FindingList& findings_;
  std::string topic_;
};

}  // namespace

Status CompareForApplications(RedisClient& from, RedisClient& to, FindingList& findings) {
  return to.proxy() ? Status() : Comparison(from, to, findings).Run();
}

}  // namespace keyferry::migrate::check
