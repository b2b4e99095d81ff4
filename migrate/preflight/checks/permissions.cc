#include "migrate/preflight/checks/permissions.h"

#include <algorithm>
#include <string>
#include <vector>

#include "core/base/text.h"
#include "core/client/node.h"
#include "proxy/link/scan/scanned_server.h"

namespace keyferry::migrate::check {
namespace {

// Finds out which of our commands a server would refuse, without running them: a server checks a
// command as it queues it in a transaction, and ours is never executed.
using Words = std::vector<std::string_view>;

enum class Permission { kAllowed, kDenied, kKeyDenied, kChannelDenied, kAbsent, kUntried };

struct Probe {
  Need need;
  Permission verdict = Permission::kUntried;
  std::string error;  // The server's. An allowed command may have one too, such as MOVED.

  [[nodiscard]] std::string_view command() const {
    return need.call.substr(0, need.call.find(' '));
  }
  [[nodiscard]] bool Takes(std::string_view word) const;
  [[nodiscard]] bool refused() const {
    return verdict != Permission::kAllowed && verdict != Permission::kAbsent;
  }
};

// What one server said to one user.
struct Trial {
  std::string name;
  std::string user;
  resp::Version version;
  bool cluster = false;
  std::vector<Probe> probes;
  bool paused = false;  // It held back a write, and so the later probes are untried.
};

// In one slot, so that a cluster has nothing to say of them: one as ours are named, and one not.
constexpr std::string_view kOwnName = "__keyferry__{check}";
constexpr std::string_view kAnyName = "any{check}";

// What stands for K and C in a need's call.
struct Names {
  std::string key{kAnyName};
  std::string channel{kAnyName};
};

// Any other error, such as MOVED or OOM, comes only once the permissions have been checked.
Permission Judge(const Reply& reply) {
  const std::string_view text = reply.text();
  if (!reply.is_error()) return Permission::kAllowed;
  if (text.starts_with("ERR unknown command")) return Permission::kAbsent;
  if (!text.starts_with("NOPERM")) return Permission::kAllowed;
  if (Contains(text, "to run the")) return Permission::kDenied;
  return Contains(text, "channel") ? Permission::kChannelDenied : Permission::kKeyDenied;
}

Result<Reply> AskFor(Node& client, const Words& words) {
  client.Queue(words);
  return client.Read();
}

Result<bool> Knows(Node& client, const Words& call_of_wrong_length) {
  KF_ASSIGN(const Reply reply, AskFor(client, call_of_wrong_length));
  return Judge(reply) != Permission::kAbsent;
}

// Without INFO: a server says that it has no such command before it checks permissions.
// Each release that adds a need has a sign here.
Result<resp::Version> GuessVersion(Node& client) {
  constexpr std::pair<std::string_view, resp::Version> kSigns[] = {
      {"ARCOUNT", {8, 8}},     {"VADD", {8, 0}},   {"HPEXPIRETIME", {7, 4}},
      {"PEXPIRETIME", {7, 0}}, {"GETDEL", {6, 2}}, {"ACL", {6, 0}},
      {"XLEN", {5, 0}},        {"UNLINK", {4, 0}}, {"SCAN", {2, 8}}};
  for (const auto& [command, version] : kSigns) {
    KF_ASSIGN(const bool known, Knows(client, {command}));
    if (known) return version;
  }
  return resp::Version{2, 6};
}

Status Identify(Node& client, Trial& trial) {
  KF_ASSIGN(const Reply reply, AskFor(client, {"INFO"}));
  if (!reply.is_error()) {
    const resp::Info info(reply.text());
    trial.version = info.version();
    trial.cluster = info.Text("cluster_enabled") == "1";
    return {};
  }
  // The grants for a cluster do a lone server no harm.
  trial.cluster = true;
  KF_ASSIGN(trial.version, GuessVersion(client));
  return {};
}

Words WordsOf(const Probe& probe, const Names& names) {
  Words words = Split(probe.need.call, ' ');
  for (std::string_view& word : words) {
    if (word == "K" || word == "C") word = word == "K" ? names.key : names.channel;
  }
  if (words[0] == "RENAME") words[1] = kOwnName;
  return words;
}

// From 7.0 these cannot be queued. PSYNC then refuses an offset that is no number, after the
// permissions have been checked; before 7.0, and under another name, it would take a snapshot.
Status ProbeSync(Node& client, Trial& trial) {
  if (trial.version < resp::Version{7, 0}) return {};
  bool needs_sync = false;
  for (Probe& probe : trial.probes) {
    if (probe.command() == "PSYNC") {
      KF_ASSIGN(const Reply reply, AskFor(client, Split(probe.need.call, ' ')));
      probe.verdict = Judge(reply);
      needs_sync = probe.verdict == Permission::kAbsent;
    } else if (probe.command() == "SYNC") {
      KF_ASSIGN(const bool known, Knows(client, {"SYNC", "none"}));
      // There is no harmless way to try it, so it is asked for only where there is no PSYNC.
      probe.verdict = !known       ? Permission::kAbsent
                      : needs_sync ? Permission::kUntried
                                   : Permission::kAllowed;
    }
  }
  return {};
}

Status ProbeAll(Node& client, const Names& names, Trial& trial) {
  KF_TRY(ProbeSync(client, trial));
  // EXEC is tried outside a transaction, where it only complains.
  KF_ASSIGN(const Reply exec, AskFor(client, {"EXEC"}));
  KF_ASSIGN(const Reply multi, AskFor(client, {"MULTI"}));
  std::vector<Probe*> queued;
  for (Probe& probe : trial.probes) {
    const bool syncs = probe.command() == "PSYNC" || probe.command() == "SYNC";
    if (probe.command() == "EXEC") {
      probe.verdict = Contains(exec.text(), "NOPERM") ? Permission::kDenied : Judge(exec);
    } else if (probe.command() == "MULTI") {
      probe.verdict = Judge(multi);
    } else if (!multi.is_error() && !(syncs && trial.version >= resp::Version{7, 0})) {
      client.Queue(WordsOf(probe, names));
      queued.push_back(&probe);
    }
  }
  for (Probe* probe : queued) {
    Result<Reply> read = client.Read();
    // CLIENT PAUSE WRITE holds a write back even from being queued.
    trial.paused = read.status().Is(Code::kTimeout);
    if (trial.paused) return {};
    KF_ASSIGN(const Reply reply, std::move(read));
    probe->verdict = Judge(reply);
    if (reply.is_error()) probe->error = reply.text();
  }
  return {};
}

// A user may be allowed only the keys under the prefix, or only the pattern that is subscribed to.
Result<Names> NamesFor(Node& client, Side side, const config::Options& options) {
  Names names;
  if (side == Side::kTarget) names.key.insert(0, options.selection.key_prefix);
  if (side == Side::kTarget || options.link.mode != config::Mode::kScan) return names;
  KF_ASSIGN(const Reply events, AskFor(client, {"CONFIG", "GET", "notify-keyspace-events"}));
  const auto pattern = scan::PatternFor(
      events.size() == 0 ? std::nullopt : std::optional(std::string(events[1].text())));
  if (pattern.ok()) names.channel = *pattern;
  return names;
}

Status TryAll(Node& client, Side side, const config::Address& address,
              const config::Options& options, Trial& trial) {
  KF_TRY(Identify(client, trial));
  for (const Need& need : NeedsOf(side, trial.version, trial.cluster, options.link.mode)) {
    trial.probes.push_back({need});
  }
  const std::string& psync = options.link.PsyncCommandOf(address);
  if (side == Side::kSource && !EqualsIgnoreCase(psync, "psync")) {
    KF_ASSIGN(const bool known, Knows(client, {psync}));
    if (known) std::erase_if(trial.probes, [](const Probe& p) { return p.command() == "PSYNC"; });
  }
  KF_ASSIGN(const Names names, NamesFor(client, side, options));
  return ProbeAll(client, names, trial);
}

bool Probe::Takes(std::string_view word) const {
  return std::ranges::count(Split(need.call, ' '), word) > 0;
}

Result<Trial> TryNeeds(net::Loop& loop, Side side, const config::Address& address,
                       const config::Options& options) {
  Trial trial{.name = (side == Side::kSource ? "source " : "target ") + address.ToString(),
              .user = address.login.user.empty() ? "default" : address.login.user};
  KF_ASSIGN(const auto client, Node::Open(loop, address).In(trial.name));
  KF_TRY(TryAll(*client, side, address, options, trial).In(trial.name));
  return trial;
}

using When = Need::When;

constexpr size_t kCommandsNamed = 12;

void AddOnce(Words& words, std::string_view word) {
  if (std::ranges::count(words, word) == 0) words.push_back(word);
}

std::string Join(const Words& words, std::string_view between, size_t limit = SIZE_MAX) {
  std::string text;
  for (size_t i = 0; i < std::min(words.size(), limit); ++i) {
    text.append(i > 0 ? between : "").append(words[i]);
  }
  return words.size() > limit ? fmt::format("{} and {} more", text, words.size() - limit) : text;
}

// Whether all keys or channels must be granted: one was refused, or none could be tried.
bool LacksNames(const Trial& trial, std::string_view word, Permission denied) {
  bool allowed = false;
  for (const Probe& probe : trial.probes) {
    if (probe.verdict == denied) return true;
    allowed |= probe.verdict == Permission::kAllowed && probe.Takes(word);
  }
  return !allowed;
}

// As redis-cli reads it.
std::string QuoteUser(std::string_view user) {
  std::string quoted;
  for (const char c : user) {
    const bool plain = c > ' ' && c <= '~' && c != '"' && c != '\'' && c != '\\';
    quoted += plain ? std::string(1, c) : "\\x" + Hex({&c, 1});
  }
  return quoted == user ? quoted : '"' + quoted + '"';
}

// Only what is missing: Redis 6 refuses a subcommand to a user who has the whole command.
std::string SetUserLine(const Trial& trial) {
  Words rules;
  if (LacksNames(trial, "K", Permission::kKeyDenied)) rules.emplace_back("allkeys");
  if (trial.version >= resp::Version{6, 2} && LacksNames(trial, "C", Permission::kChannelDenied)) {
    rules.emplace_back("allchannels");
  }
  for (const Probe& probe : trial.probes) {
    if (probe.verdict == Permission::kDenied || probe.verdict == Permission::kUntried) {
      AddOnce(rules, probe.need.grant);
    }
  }
  return fmt::format("ACL SETUSER {} {}", QuoteUser(trial.user), Join(rules, " "));
}

std::string_view WhatIsRefused(const Probe& probe) {
  if (probe.verdict == Permission::kKeyDenied) return "some keys";
  if (probe.verdict == Permission::kChannelDenied) return "some channels";
  // A grant such as "+client|list" is one sign longer than the words that it allows.
  const std::string_view grant = probe.need.grant;
  return grant.find('|') != std::string_view::npos ? probe.need.call.substr(0, grant.size() - 1)
                                                   : probe.command();
}

Severity SeverityOf(const Probe& probe) {
  return probe.need.when <= When::kWherePresent || probe.verdict == Permission::kKeyDenied
             ? Severity::kProblem
             : Severity::kWarning;
}

void ReportRefused(const Trial& trial, FindingList& findings) {
  Words refused;
  Severity severity = Severity::kWarning;
  bool untried = false;
  for (const Probe& probe : trial.probes) {
    if (!probe.refused() || probe.need.when == When::kOptional) continue;
    untried |= probe.verdict == Permission::kUntried;
    if (probe.verdict == Permission::kUntried) continue;
    AddOnce(refused, WhatIsRefused(probe));
    severity = std::max(severity, SeverityOf(probe));
  }
  if (refused.empty()) return;
  findings.push_back({severity, "permissions",
                      fmt::format("on {}, the user {} may not use {}{}", trial.name,
                                  Quote(trial.user), Join(refused, ", ", kCommandsNamed),
                                  untried ? "; without MULTI, the rest could not be tried" : ""),
                      SetUserLine(trial)});
}

void ReportAbsent(const Trial& trial, FindingList& findings) {
  Words absent;
  Severity severity = Severity::kWarning;
  for (const Probe& probe : trial.probes) {
    if (probe.verdict != Permission::kAbsent || probe.need.when == When::kOptional) continue;
    if (probe.need.when == When::kWherePresent) continue;
    AddOnce(absent, probe.command());
    severity = std::max(severity, SeverityOf(probe));
  }
  if (absent.empty()) return;
  findings.push_back({severity, "commands",
                      fmt::format("{} has disabled or renamed {}", trial.name, Join(absent, ", ")),
                      "take out its rename-command lines for them, and restart it"});
}

void ReportSync(const Trial& trial, FindingList& findings) {
  const auto absent = [&](std::string_view command) {
    const auto probe = std::ranges::find(trial.probes, command, &Probe::command);
    return probe != trial.probes.end() && probe->verdict == Permission::kAbsent;
  };
  if (!absent("PSYNC")) return;
  findings.push_back(
      {absent("SYNC") ? Severity::kProblem : Severity::kWarning, "commands",
       trial.name + (absent("SYNC") ? " knows neither PSYNC nor SYNC"
                                    : " knows no PSYNC, so each cut link costs a full copy"),
       "give the name that PSYNC has there with --psync-command, have it enabled, or use --mode "
       "scan"});
}

void ReportUnwritable(const Trial& trial, FindingList& findings) {
  constexpr std::pair<std::string_view, std::string_view> kCures[] = {
      {"MISCONF", "mend what keeps it from saving to its disk"},
      {"NOREPLICAS", "bring its replicas back, or lower its min-replicas-to-write"},
      {"CLUSTERDOWN", "give each slot a master that is up"}};
  for (const auto& [code, cure] : kCures) {
    const auto refused = [code = code](const Probe& probe) {
      return probe.error.starts_with(code);
    };
    if (std::ranges::none_of(trial.probes, refused)) continue;
    findings.push_back({Severity::kProblem, "writes",
                        fmt::format("{} refuses writes with {}", trial.name, code),
                        std::string(cure)});
  }
}

}  // namespace

Status CheckPermissions(net::Loop& loop, Side side, const config::Address& address,
                        const config::Options& options, FindingList& findings) {
  // A proxy has no users, and hangs up on a transaction.
  if (side == Side::kTarget && !options.target_proxy.empty()) return {};
  KF_ASSIGN(const Trial trial, TryNeeds(loop, side, address, options));
  if (trial.paused) {
    findings.push_back({side == Side::kTarget ? Severity::kProblem : Severity::kWarning, "writes",
                        trial.name + " holds writes back, so its permissions are not checked",
                        "CLIENT UNPAUSE"});
    return {};
  }
  ReportRefused(trial, findings);
  ReportAbsent(trial, findings);
  ReportSync(trial, findings);
  if (side == Side::kTarget) ReportUnwritable(trial, findings);
  return {};
}

}  // namespace keyferry::migrate::check
