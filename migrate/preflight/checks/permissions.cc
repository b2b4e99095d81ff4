#include "migrate/preflight/checks/permissions.h"

#include <algorithm>

#include "core/base/text.h"
#include "migrate/preflight/checks/probes.h"

namespace keyferry::migrate::check {
namespace {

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
