#include "config/draft.h"

#include <fmt/core.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <set>

#include "config/address.h"
#include "config/text_file.h"

namespace keyferry::config {
namespace {

Problem CheckReadable(const std::string& path) {
  if (path.empty() || access(path.c_str(), R_OK) == 0) return {};
  return Problem{std::strerror(errno)}.In(path);
}

// What a side's settings say of every address on that side.
Parsed<Address> ReadDefaults(const SideDraft& side, const std::string& prefix) {
  Address defaults{.login = {side.user}, .sentinel_login = {side.sentinel_user}, .tls = side.tls};
  if (Problem problem = Reveal(side.password).Into(defaults.login.password)) {
    return problem.In(prefix + "-password-file");
  }
  if (Problem problem = Reveal(side.sentinel_password).Into(defaults.sentinel_login.password)) {
    return problem.In(prefix + "-sentinel-password-file");
  }
  if (Problem problem = CheckTls(side.tls, prefix)) return problem;
  // Any TLS setting turns TLS on: ignoring one would send the password in the clear.
  Tls& tls = defaults.tls;
  tls.enabled = tls.enabled || !tls.verify || !tls.ca_file.empty() || !tls.cert_file.empty() ||
                !tls.server_name.empty();
  return defaults;
}

// An address's own login holds, unless a later layer gives another.
Address Complete(GivenAddress given, const SideDraft& side, const Address& defaults) {
  if (side.user_layer > given.layer) given.address.login.user.clear();
  if (side.password.layer > given.layer) given.address.login.password.clear();
  return given.address.Filled(defaults);
}

Problem FinishAddresses(const Draft& draft, Options& options) {
  const Parsed<Address> source = ReadDefaults(draft.source, "source");
  const Parsed<Address> target = ReadDefaults(draft.target, "target");
  if (Problem problem = source.Into(options.source_defaults)) return problem;
  if (!target.ok()) return target.problem();
  if (draft.source.given) options.source = Complete(*draft.source.given, draft.source, *source);
  if (draft.target.given) options.target = Complete(*draft.target.given, draft.target, *target);
  std::set<std::string> seen;
  if (options.source) seen.insert(options.source->ToString());
  for (const GivenAddress& given : draft.more_sources) {
    const std::string name = given.address.ToString();
    if (!seen.insert(name).second) return {"add-source: " + name + " is a source already"};
    options.more_sources.push_back(given.address.Filled(*source));
  }
  return {};
}

Problem FinishListen(const Secret& password, ListenOptions& listen) {
  if (!listen.address) return {};
  if (Problem problem = Reveal(password).Into(listen.password)) {
    return problem.In("listen-password-file");
  }
  if (Problem problem = CheckTls(listen.tls, "listen")) return problem;
  listen.tls.enabled = !listen.tls.cert_file.empty();
  if (!listen.tls.enabled && !listen.tls.ca_file.empty()) {
    return {"listen-tls-ca needs listen-tls-cert"};
  }
  if (!listen.password.empty() || IsLoopback(listen.address->host)) return {};
  return {fmt::format(
      "listening on {} would hand the whole data set to anyone who can reach it; set a password "
      "with --listen-password-file or KEYFERRY_LISTEN_PASSWORD, or listen on 127.0.0.1",
      listen.address->ToString())};
}

Problem FinishControl(const Secret& token, ControlOptions& control) {
  for (const HostPort& at : control.at) {
    if (std::ranges::count(control.at, at) > 1) return {"at: " + at.ToString() + " is given twice"};
  }
  if (!control.address && control.at.empty()) return {};
  if (Problem problem = Reveal(token).Into(control.token)) return problem.In("control-token-file");
  if (!std::ranges::all_of(control.token, [](char c) { return c > ' ' && c < 127; }))
    return {"the control token may hold only printable ASCII, and no blank"};
  if (Problem problem = CheckTls(control.at_tls, "at")) return problem;
  if (Problem problem = CheckTls(control.tls, "control")) return problem;
  Tls& at_tls = control.at_tls;
  at_tls.enabled =
      !at_tls.ca_file.empty() || !at_tls.cert_file.empty() || !at_tls.server_name.empty();
  control.tls.enabled = !control.tls.cert_file.empty();
  if (!control.tls.enabled && !control.tls.ca_file.empty())
    return {"control-tls-ca needs control-tls-cert"};
  if (!control.address || IsLoopback(control.address->host) ||
      (control.tls.enabled && (!control.token.empty() || !control.tls.ca_file.empty())))
    return {};
  return {fmt::format(
      "taking commands on {} would let anyone who can reach it switch your servers; give "
      "--control-tls-cert, and --control-token-file or --control-tls-ca, or else use 127.0.0.1",
      control.address->ToString())};
}

Problem FinishSelection(SelectionOptions& selection) {
  for (const uint32_t db : selection.exclude_dbs) {
    if (selection.db_map.contains(db)) {
      return {fmt::format("database {} is both in exclude-db and in db-map", db)};
    }
  }
  std::ranges::sort(selection.slots, {}, &SlotRange::first);
  std::vector<SlotRange> merged;
  for (const SlotRange range : selection.slots) {
    if (merged.empty() || range.first > merged.back().last + 1) merged.push_back(range);
    merged.back().last = std::max(merged.back().last, range.last);
  }
  selection.slots = merged;
  return {};
}

}  // namespace

Parsed<std::string> Reveal(const Secret& secret) {
  if (!secret.is_path) return secret.text;
  std::string password;
  if (Problem problem = ReadTextFile(secret.text).Into(password)) return problem;
  while (password.ends_with('\n')) password.pop_back();
  if (password.empty()) return Problem{secret.text + " is empty"};
  if (password.find('\n') != std::string::npos) {
    return Problem{secret.text + " has more than one line"};
  }
  return password;
}

Problem CheckTls(const Tls& tls, const std::string& prefix) {
  if (!tls.key_file.empty() && tls.cert_file.empty()) {
    return {fmt::format("{0}-tls-key needs {0}-tls-cert", prefix)};
  }
  if (Problem problem = CheckReadable(tls.ca_file)) return problem.In(prefix + "-tls-ca");
  if (Problem problem = CheckReadable(tls.cert_file)) return problem.In(prefix + "-tls-cert");
  return CheckReadable(tls.key_file).In(prefix + "-tls-key");
}

Parsed<Options> Finish(const Draft& draft) {
  Options options = draft.options;
  for (const std::string& dir : draft.dirs) {
    if (std::ranges::count(draft.dirs, dir) > 1) return Problem{"dir: " + dir + " is given twice"};
  }
  if (!draft.dirs.empty()) {
    options.dir = draft.dirs.front();
    options.more_dirs.assign(draft.dirs.begin() + 1, draft.dirs.end());
  }
  if (Problem problem = FinishAddresses(draft, options)) return problem;
  if (Problem problem = FinishListen(draft.listen_password, options.listen)) return problem;
  if (Problem problem = FinishControl(draft.control_token, options.control)) return problem;
  if (Problem problem = FinishSelection(options.selection)) return problem;
  if (options.link.mode == Mode::kScan && options.from_replicas) {
    return Problem{"mode scan reads from masters, so it cannot go with from-replicas"};
  }
  if (options.verify.repair && options.verify.mode == VerifyMode::kCounts) {
    return Problem{"counts-only looks at no key, so repair would have nothing to mend"};
  }
  return options;
}

}  // namespace keyferry::config
