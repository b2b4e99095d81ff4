#include "migrate/check/permissions.h"

#include <algorithm>

#include "migrate/routing/selection.h"
#include "proxy/base/text.h"
#include "proxy/net/client.h"

namespace keyferry::migrate::check {
namespace {

using Words = std::vector<std::string_view>;
using When = Need::When;

// In one slot, so that a cluster has nothing to say of them: one as ours are named, and one not.
constexpr std::string_view kOwnName = "__keyferry__{check}";
constexpr std::string_view kAnyName = "any{check}";
constexpr size_t kCommandsNamed = 12;

enum class Verdict { kAllowed, kDenied, kKeyDenied, kChannelDenied, kAbsent, kUntried };

struct Server {
  std::string name;
  std::string user;
  resp::Version version;
  bool cluster = false;
};

struct Probe {
  Need need;
  Verdict verdict = Verdict::kUntried;

  [[nodiscard]] std::string_view command() const {
    return need.call.substr(0, need.call.find(' '));
  }
  [[nodiscard]] bool Takes(std::string_view word) const {
    return std::ranges::count(Split(need.call, ' '), word) > 0;
  }
  [[nodiscard]] bool refused() const {
    return verdict != Verdict::kAllowed && verdict != Verdict::kAbsent;
  }
};

bool Has(std::string_view text, std::string_view part) {
  return text.find(part) != std::string_view::npos;
}

// Any other error, such as MOVED or OOM, comes only once the permissions have been checked.
Verdict Judge(const net::Reply& reply) {
  const std::string_view text = reply.text;
  if (!reply.is_error()) return Verdict::kAllowed;
  if (text.starts_with("ERR unknown command")) return Verdict::kAbsent;
  if (!text.starts_with("NOPERM")) return Verdict::kAllowed;
  if (Has(text, "to run the")) return Verdict::kDenied;
  return Has(text, "channel") ? Verdict::kChannelDenied : Verdict::kKeyDenied;
}

Result<net::Reply> Ask(net::Client& client, const Words& words) {
  client.Queue(words);
  return client.Read();
}

Result<bool> Knows(net::Client& client, const Words& call_of_wrong_length) {
  KF_ASSIGN(const net::Reply reply, Ask(client, call_of_wrong_length));
  return Judge(reply) != Verdict::kAbsent;
}

// Without INFO: a server says that it has no such command before it checks permissions.
Result<resp::Version> GuessVersion(net::Client& client) {
  constexpr std::pair<std::string_view, resp::Version> kSigns[] = {
      {"HPEXPIRETIME", {7, 4}}, {"PEXPIRETIME", {7, 0}}, {"GETDEL", {6, 2}}, {"ACL", {6, 0}},
      {"XLEN", {5, 0}},         {"UNLINK", {4, 0}},      {"SCAN", {2, 8}}};
  for (const auto& [command, version] : kSigns) {
    KF_ASSIGN(const bool known, Knows(client, {command}));
    if (known) return version;
  }
  return resp::Version{2, 6};
}

Status Identify(net::Client& client, Server& server) {
  KF_ASSIGN(const net::Reply reply, Ask(client, {"INFO"}));
  if (!reply.is_error()) {
    const resp::Info info(reply.text);
    server.version = info.version();
    server.cluster = info.Text("cluster_enabled") == "1";
    return {};
  }
  // The grants for a cluster do a lone server no harm.
  server.cluster = true;
  KF_ASSIGN(server.version, GuessVersion(client));
  return {};
}

Words WordsOf(const Probe& probe) {
  Words words = Split(probe.need.call, ' ');
  for (std::string_view& word : words) {
    if (word == "K" || word == "C") word = kAnyName;
  }
  if (words[0] == "RENAME") words[1] = kOwnName;
  return words;
}

// From 7.0 these cannot be queued. PSYNC then refuses an offset that is no number, after the
// permissions have been checked; before 7.0, and under another name, it would take a snapshot.
Status ProbeSync(net::Client& client, const Server& server, std::vector<Probe>& probes) {
  if (server.version < resp::Version{7, 0}) return {};
  bool needs_sync = false;
  for (Probe& probe : probes) {
    if (probe.command() == "PSYNC") {
      KF_ASSIGN(const net::Reply reply, Ask(client, WordsOf(probe)));
      probe.verdict = Judge(reply);
      needs_sync = probe.verdict == Verdict::kAbsent;
    } else if (probe.command() == "SYNC") {
      KF_ASSIGN(const bool known, Knows(client, {"SYNC", "none"}));
      // There is no harmless way to try it, so it is asked for only where there is no PSYNC.
      probe.verdict = !known       ? Verdict::kAbsent
                      : needs_sync ? Verdict::kUntried
                                   : Verdict::kAllowed;
    }
  }
  return {};
}

Status ProbeAll(net::Client& client, const Server& server, std::vector<Probe>& probes) {
  KF_TRY(ProbeSync(client, server, probes));
  // EXEC is tried outside a transaction, where it only complains.
  KF_ASSIGN(const net::Reply exec, Ask(client, {"EXEC"}));
  KF_ASSIGN(const net::Reply multi, Ask(client, {"MULTI"}));
  std::vector<Probe*> queued;
  for (Probe& probe : probes) {
    const bool syncs = probe.command() == "PSYNC" || probe.command() == "SYNC";
    if (probe.command() == "EXEC") {
      probe.verdict = Has(exec.text, "NOPERM") ? Verdict::kDenied : Judge(exec);
    } else if (probe.command() == "MULTI") {
      probe.verdict = Judge(multi);
    } else if (!multi.is_error() && !(syncs && server.version >= resp::Version{7, 0})) {
      client.Queue(WordsOf(probe));
      queued.push_back(&probe);
    }
  }
  for (Probe* probe : queued) {
    KF_ASSIGN(const net::Reply reply, client.Read());
    probe->verdict = Judge(reply);
  }
  return {};
}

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
bool LacksNames(const std::vector<Probe>& probes, std::string_view word, Verdict denied) {
  bool allowed = false;
  for (const Probe& probe : probes) {
    if (probe.verdict == denied) return true;
    allowed |= probe.verdict == Verdict::kAllowed && probe.Takes(word);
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
std::string SetUserLine(const Server& server, const std::vector<Probe>& probes) {
  Words rules;
  if (LacksNames(probes, "K", Verdict::kKeyDenied)) rules.emplace_back("allkeys");
  if (server.version >= resp::Version{6, 2} && LacksNames(probes, "C", Verdict::kChannelDenied)) {
    rules.emplace_back("allchannels");
  }
  for (const Probe& probe : probes) {
    if (probe.verdict == Verdict::kDenied || probe.verdict == Verdict::kUntried) {
      AddOnce(rules, probe.need.grant);
    }
  }
  return fmt::format("ACL SETUSER {} {}", QuoteUser(server.user), Join(rules, " "));
}

std::string_view WhatIsRefused(const Probe& probe) {
  if (probe.verdict == Verdict::kKeyDenied) return "some keys";
  if (probe.verdict == Verdict::kChannelDenied) return "some channels";
  // A grant such as "+client|list" is one sign longer than the words that it allows.
  const std::string_view grant = probe.need.grant;
  return Has(grant, "|") ? probe.need.call.substr(0, grant.size() - 1) : probe.command();
}

Severity SeverityOf(const Probe& probe) {
  return probe.need.when == When::kAlways || probe.verdict == Verdict::kKeyDenied
             ? Severity::kProblem
             : Severity::kWarning;
}

void ReportRefused(const Server& server, const std::vector<Probe>& probes, Findings& findings) {
  Words refused;
  Severity severity = Severity::kWarning;
  bool untried = false;
  for (const Probe& probe : probes) {
    if (!probe.refused() || probe.need.when == When::kOptional) continue;
    untried |= probe.verdict == Verdict::kUntried;
    if (probe.verdict == Verdict::kUntried) continue;
    AddOnce(refused, WhatIsRefused(probe));
    severity = std::max(severity, SeverityOf(probe));
  }
  if (refused.empty()) return;
  findings.push_back({severity, "permissions",
                      fmt::format("on {}, the user {} may not use {}{}", server.name,
                                  Quote(server.user), Join(refused, ", ", kCommandsNamed),
                                  untried ? "; without MULTI, the rest could not be tried" : ""),
                      SetUserLine(server, probes)});
}

void ReportAbsent(const Server& server, const std::vector<Probe>& probes, Findings& findings) {
  Words absent;
  Severity severity = Severity::kWarning;
  for (const Probe& probe : probes) {
    if (probe.verdict != Verdict::kAbsent || probe.need.when == When::kOptional) continue;
    if (probe.command() == "PSYNC") continue;
    AddOnce(absent, probe.command());
    severity = std::max(severity, SeverityOf(probe));
  }
  if (absent.empty()) return;
  findings.push_back({severity, "commands",
                      fmt::format("{} has disabled or renamed {}", server.name, Join(absent, ", ")),
                      "take out its rename-command lines for them, and restart it"});
}

void ReportSync(const Server& server, const std::vector<Probe>& probes, Findings& findings) {
  const auto absent = [&](std::string_view command) {
    const auto probe = std::ranges::find(probes, command, &Probe::command);
    return probe != probes.end() && probe->verdict == Verdict::kAbsent;
  };
  if (!absent("PSYNC")) return;
  findings.push_back(
      {absent("SYNC") ? Severity::kProblem : Severity::kWarning, "commands",
       server.name + (absent("SYNC") ? " knows neither PSYNC nor SYNC"
                                     : " knows no PSYNC, so each cut link costs a full copy"),
       "give the name that PSYNC has there with --psync-command, have it enabled, or use --mode "
       "scan"});
}

}  // namespace

Status CheckPermissions(net::Loop& loop, Side side, const config::Address& address,
                        const config::Options& options, Findings& findings) {
  Server server{.name = (side == Side::kSource ? "source " : "target ") + address.ToString(),
                .user = address.login.user.empty() ? "default" : address.login.user};
  KF_ASSIGN(const auto client, net::Client::Connect(loop, address).In(server.name));
  KF_TRY(Identify(*client, server).In(server.name));
  std::vector<Probe> probes;
  for (const Need& need : NeedsOf(side, server.version, server.cluster)) probes.push_back({need});
  const std::string& psync = options.link.PsyncCommandOf(address);
  if (options.link.mode == config::Mode::kScan) {
    std::erase_if(probes, [](const Probe& probe) {
      return probe.command().ends_with("SYNC") || probe.command() == "REPLCONF";
    });
  } else if (side == Side::kSource && !EqualsIgnoreCase(psync, "psync")) {
    KF_ASSIGN(const bool known, Knows(*client, {psync}).In(server.name));
    if (known) std::erase_if(probes, [](const Probe& probe) { return probe.command() == "PSYNC"; });
  }
  KF_TRY(ProbeAll(*client, server, probes).In(server.name));
  ReportRefused(server, probes, findings);
  ReportAbsent(server, probes, findings);
  ReportSync(server, probes, findings);
  return {};
}

}  // namespace keyferry::migrate::check
