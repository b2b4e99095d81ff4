#include "migrate/preflight/checks/probes.h"

#include <algorithm>

#include "core/base/text.h"
#include "core/client/node.h"
#include "proxy/link/scan/scanned_server.h"

namespace keyferry::migrate::check {
namespace {

// In one slot, so that a cluster has nothing to say of them: one as ours are named, and one not.
constexpr std::string_view kOwnName = "__keyferry__{check}";
constexpr std::string_view kAnyName = "any{check}";

// What stands for K and C in a need's call.
struct Names {
  std::string key{kAnyName};
  std::string channel{kAnyName};
};

bool Has(std::string_view text, std::string_view part) {
  return text.find(part) != std::string_view::npos;
}

// Any other error, such as MOVED or OOM, comes only once the permissions have been checked.
Permission Judge(const Reply& reply) {
  const std::string_view text = reply.text();
  if (!reply.is_error()) return Permission::kAllowed;
  if (text.starts_with("ERR unknown command")) return Permission::kAbsent;
  if (!text.starts_with("NOPERM")) return Permission::kAllowed;
  if (Has(text, "to run the")) return Permission::kDenied;
  return Has(text, "channel") ? Permission::kChannelDenied : Permission::kKeyDenied;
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
      probe.verdict = Has(exec.text(), "NOPERM") ? Permission::kDenied : Judge(exec);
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

}  // namespace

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

}  // namespace keyferry::migrate::check
