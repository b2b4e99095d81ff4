// The table of settings, a group at a time. A new row is a new flag, a new
// YAML key, and a new entry in the help, the man page and the shells' completion.
#include "config/setting.h"

#include <fmt/core.h>
#include <glob.h>
#include <unistd.h>

#include <cctype>

#include "config/address.h"
#include "config/address_list.h"
#include "config/draft.h"
#include "config/text_file.h"

namespace keyferry::config {
namespace {

using enum Setting::Form;
using Text = std::string_view;
using Rows = std::vector<Setting>;

constexpr uint64_t kLastSlot = 16383;
constexpr uint64_t kMaxCount = 1'000'000'000'000;

Problem SetText(std::string& field, Text text) {
  if (text.empty()) return {"the value is empty"};
  field = text;
  return {};
}

Problem SetAddress(GivenAddress& given, Layer layer, const Parsed<Address>& address) {
  given.layer = layer;
  return address.Into(given.address);
}

Parsed<std::chrono::milliseconds> ParseTimeSpan(Text text) {
  Parsed<std::chrono::milliseconds> time = ParseDuration(text);
  if (!time.ok() || time->count() > 0) return time;
  return Problem{"must be at least 1ms"};
}

// `field` points out the member of the Options that takes the chosen value.
template <typename T, typename Field>
Setting ChoiceRow(std::string name, std::string value_name, std::string help,
                  const std::vector<std::pair<Text, T>>& choices, Field field) {
  Setting row{std::move(name), kValue, std::move(value_name), std::move(help)};
  for (const auto& choice : choices) row.choices.push_back(choice.first);
  row.apply = [choices, field, names = row.choices](Draft& draft, Text text) {
    const Parsed<size_t> index = FindChoice(text, names);
    if (index.ok()) *field(draft.options) = choices[*index].second;
    return index.problem();
  };
  return row;
}

Problem SetSecret(Secret& secret, Layer layer, Text text, bool is_path) {
  if (secret.layer == layer) return {"give the password or its file, not both"};
  secret.layer = layer;
  secret.is_path = is_path;
  return is_path ? ParsePath(text).Into(secret.text) : SetText(secret.text, text);
}

// NAME and NAME-file, with KEYFERRY_NAME behind them.
void AddSecretRows(Rows& rows, const std::string& name, const std::string& what,
                   const std::function<Secret&(Draft&)>& secret) {
  std::string variable = "KEYFERRY_" + name;
  for (char& c : variable) c = c == '-' ? '_' : static_cast<char>(std::toupper(c));
  rows.push_back({name, kValue, "TEXT", what,
                  [=](Draft& d, Text t) { return SetSecret(secret(d), d.layer, t, false); },
                  variable});
  rows.push_back({name + "-file", kValue, "FILE", "A file that holds it",
                  [=](Draft& d, Text t) { return SetSecret(secret(d), d.layer, t, true); }});
}

Rows SideRows(const std::string& name, SideDraft Draft::*side, Parsed<Address> (*parse)(Text)) {
  Rows rows = {
      {name, kOperand, "", "",
       [=](Draft& d, Text t) { return SetAddress((d.*side).given.emplace(), d.layer, parse(t)); }},
      {name + "-user", kValue, "NAME", "ACL user",
       [=](Draft& d, Text t) {
         (d.*side).user_layer = d.layer;
         return SetText((d.*side).user, t);
       }},
  };
  AddSecretRows(rows, name + "-password", "Password",
                [=](Draft& d) -> Secret& { return (d.*side).password; });
  rows.push_back({name + "-sentinel-user", kValue, "NAME", "ACL user on the sentinels",
                  [=](Draft& d, Text t) { return SetText((d.*side).sentinel_user, t); }});
  AddSecretRows(rows, name + "-sentinel-password", "Sentinels' password",
                [=](Draft& d) -> Secret& { return (d.*side).sentinel_password; });
  const Rows tls = {
      {name + "-tls", kSwitch, "", "Use TLS, as rediss:// and each flag below do",
       [=](Draft& d, Text t) { return ParseBool(t).Into((d.*side).tls.enabled); }},
      {name + "-tls-ca", kValue, "FILE", "Trust this CA instead of the system's",
       [=](Draft& d, Text t) { return ParsePath(t).Into((d.*side).tls.ca_file); }},
      {name + "-tls-cert", kValue, "FILE", "Client certificate",
       [=](Draft& d, Text t) { return ParsePath(t).Into((d.*side).tls.cert_file); }},
      {name + "-tls-key", kValue, "FILE", "Its private key",
       [=](Draft& d, Text t) { return ParsePath(t).Into((d.*side).tls.key_file); }},
      {name + "-tls-server-name", kValue, "NAME", "Name for SNI and verification (the host)",
       [=](Draft& d, Text t) { return SetText((d.*side).tls.server_name, t); }},
      {name + "-tls-insecure", kSwitch, "", "Do not verify the server's certificate",
       [=](Draft& d, Text t) {
         const Parsed<bool> insecure = ParseBool(t);
         (d.*side).tls.verify = !*insecure;
         return insecure.problem();
       }},
  };
  rows.insert(rows.end(), tls.begin(), tls.end());
  return rows;
}

Rows SourceRows() { return SideRows("source", &Draft::source, ParseSource); }

Rows TargetRows() { return SideRows("target", &Draft::target, ParseAddress); }

Rows PortRows() {
  Rows rows = {
      {"http", kValue, "HOST:PORT", "Serve the page and metrics",
       [](Draft& d, Text t) { return ParseListenAddress(t).Into(d.options.http); }},
      {"listen", kValue, "HOST:PORT", "Serve replicas; beyond loopback, only with a password",
       [](Draft& d, Text t) { return ParseListenAddress(t).Into(d.options.listen.address); }},
  };
  AddSecretRows(rows, "listen-password", "Their password",
                [](Draft& d) -> Secret& { return d.listen_password; });
  const Rows tls = {
      {"listen-tls-cert", kValue, "FILE", "Serve them over TLS with this certificate",
       [](Draft& d, Text t) { return ParsePath(t).Into(d.options.listen.tls.cert_file); }},
      {"listen-tls-key", kValue, "FILE", "Its private key",
       [](Draft& d, Text t) { return ParsePath(t).Into(d.options.listen.tls.key_file); }},
      {"listen-tls-ca", kValue, "FILE", "Require client certificates signed by this CA",
       [](Draft& d, Text t) { return ParsePath(t).Into(d.options.listen.tls.ca_file); }},
  };
  rows.insert(rows.end(), tls.begin(), tls.end());
  return rows;
}

Setting PathRow(std::string name, std::string help, std::string& (*field)(Options&)) {
  return {std::move(name), kValue, "FILE", std::move(help),
          [field](Draft& d, Text t) { return ParsePath(t).Into(field(d.options)); }};
}

Rows ControlRows() {
  return {
      {"control", kValue, "HOST:PORT", "Take commands; beyond loopback, only with TLS and a login",
       [](Draft& d, Text t) { return ParseListenAddress(t).Into(d.options.control.address); }},
      PathRow(
          "control-tls-cert", "Take them over TLS with this certificate",
          [](Options & o) -> auto& { return o.control.tls.cert_file; }),
      PathRow(
          "control-tls-key", "Its private key",
          [](Options & o) -> auto& { return o.control.tls.key_file; }),
      PathRow(
          "control-tls-ca", "Require client certificates signed by this CA",
          [](Options & o) -> auto& { return o.control.tls.ca_file; }),
  };
}

Problem AddSidecars(Draft& draft, Text text) {
  std::vector<HostPort>& all = draft.options.control.at;
  if (!text.starts_with('@')) return ParseListenAddress(text).Into(all.emplace_back());
  const std::string path(text.substr(1));
  const Parsed<std::string> list = ReadTextFile(path);
  if (!list.ok()) return list.problem();
  const Parsed<std::vector<Address>> addresses = ParseAddressList(*list);
  if (addresses.ok() && addresses->empty()) return {path + " holds no address"};
  for (const Address& address : *addresses) {
    if (address.kind != Address::Kind::kTcp) return {path + " may hold only HOST:PORT"};
    all.push_back(address.tcp);
  }
  return addresses.problem().In(path);
}

Rows ReachRows() {
  return {
      {"at", kList, "HOST:PORT", "A keyferry's --control port, or @FILE for a list", AddSidecars},
      {"only", kList, "GLOB", "Only the pairs of these names",
       [](Draft& d, Text t) { return SetText(d.options.only.emplace_back(), t); }},
      PathRow(
          "at-tls-ca", "Trust this CA instead of the system's",
          [](Options & o) -> auto& { return o.control.at_tls.ca_file; }),
      PathRow(
          "at-tls-cert", "Client certificate",
          [](Options & o) -> auto& { return o.control.at_tls.cert_file; }),
      PathRow(
          "at-tls-key", "Its private key",
          [](Options & o) -> auto& { return o.control.at_tls.key_file; }),
      {"at-tls-server-name", kValue, "NAME", "Name for SNI and verification (the host)",
       [](Draft& d, Text t) { return SetText(d.options.control.at_tls.server_name, t); }},
  };
}

constexpr uint64_t kLastDb = INT32_MAX;

Problem ForEachPiece(Text text, Draft& draft, Problem (*add)(SelectionOptions&, Text)) {
  for (const Text piece : CommaSeparated(text)) {
    if (Problem problem = add(draft.options.selection, piece)) return problem;
  }
  return {};
}

Problem AddExcludedDb(SelectionOptions& selection, Text text) {
  return ParseNumber(text, 0, kLastDb).Into(selection.exclude_dbs.emplace_back());
}

Problem AddDbMapping(SelectionOptions& selection, Text text) {
  const size_t colon = text.find(':');
  uint32_t from = 0;
  uint32_t to = 0;
  if (colon == Text::npos || ParseNumber(text.substr(0, colon), 0, kLastDb).Into(from) ||
      ParseNumber(text.substr(colon + 1), 0, kLastDb).Into(to)) {
    return {Shown(text) + " is not a pair of database numbers such as 3:0"};
  }
  if (selection.db_map.emplace(from, to).second) return {};
  return {fmt::format("database {} is mapped twice", from)};
}

Problem AddSlots(SelectionOptions& selection, Text text) {
  const size_t dash = text.find('-');
  const Text last = dash == Text::npos ? text : text.substr(dash + 1);
  SlotRange& range = selection.slots.emplace_back();
  if (ParseNumber(text.substr(0, dash), 0, kLastSlot).Into(range.first) ||
      ParseNumber(last, range.first, kLastSlot).Into(range.last)) {
    return {Shown(text) + " is not a slot or a rising range of slots within 0-16383"};
  }
  return {};
}

Problem AddTypes(std::vector<std::string>& types, Text text) {
  const std::vector<Text> names = {"string", "list",   "set",   "zset",
                                   "hash",   "stream", "array", "module"};
  for (const Text piece : CommaSeparated(text)) {
    const Parsed<size_t> index = FindChoice(piece, names);
    if (!index.ok()) return index.problem();
    types.emplace_back(names[*index]);
  }
  return {};
}

Problem SetKeyPrefix(Draft& draft, Text text) {
  if (text.find_first_of("{}") != Text::npos)
    return {"a brace in it would change the keys' hash tags"};
  return SetText(draft.options.selection.key_prefix, text);
}

Problem SetTargetProxy(Draft& draft, Text text) {
  text = Trim(text);
  const size_t dot = text.find('.');
  if (dot == Text::npos || !ParseNumber(text.substr(0, dot), 4, 99).ok() ||
      !ParseNumber(text.substr(dot + 1), 0, 99).ok()) {
    return {Shown(text) + " is not a Redis version from 4.0 on, such as 7.0"};
  }
  return SetText(draft.options.target_proxy, text);
}

Rows SelectionRows() {
  return {
      {"add-source", kList, "ADDRESS", "A further, independent source",
       [](Draft& d, Text t) {
         return SetAddress(d.more_sources.emplace_back(), d.layer, ParseAddress(t));
       }},
      {"include-key", kList, "GLOB", "Only keys that match",
       [](Draft& d, Text t) {
         return SetText(d.options.selection.include_keys.emplace_back(), t);
       }},
      {"exclude-key", kList, "GLOB", "No keys that match",
       [](Draft& d, Text t) {
         return SetText(d.options.selection.exclude_keys.emplace_back(), t);
       }},
      {"include-type", kList, "TYPE", "Only string, list, set, zset, hash, stream or module",
       [](Draft& d, Text t) { return AddTypes(d.options.selection.include_types, t); }},
      {"exclude-type", kList, "TYPE", "No keys of this type",
       [](Draft& d, Text t) { return AddTypes(d.options.selection.exclude_types, t); }},
      {"key-prefix", kValue, "TEXT", "Put this before each key on the target", SetKeyPrefix},
      {"target-proxy", kValue, "VERSION", "The target is a proxy for servers of this version",
       SetTargetProxy},
      {"exclude-db", kList, "N", "No keys of this database",
       [](Draft& d, Text t) { return ForEachPiece(t, d, AddExcludedDb); }},
      {"db-map", kList, "FROM:TO", "The source's database FROM is the target's TO",
       [](Draft& d, Text t) { return ForEachPiece(t, d, AddDbMapping); }},
      {"slots", kList, "RANGES", "Only these cluster slots, as in 0-5460,6000",
       [](Draft& d, Text t) { return ForEachPiece(t, d, AddSlots); }},
  };
}

constexpr uint64_t kMinDiskBytes = 1024;

// Catches a forgotten unit, as in "max-disk: 20".
Parsed<uint64_t> ParseDiskSize(Text text) {
  Parsed<uint64_t> size = ParseSize(text);
  if (!size.ok() || *size >= kMinDiskBytes) return size;
  return Problem{Shown(text) + " is less than 1kb; a bare number counts bytes"};
}

Problem AddPsyncCommand(LinkOptions& link, Text text) {
  const size_t equals = text.find('=');
  if (equals == Text::npos || text.find(':') > equals)
    return SetText(link.psync_command, Trim(text));
  const Parsed<Address> server = ParseAddress(Trim(text.substr(0, equals)));
  if (!server.ok()) return server.problem();
  if ((*server).kind != Address::Kind::kTcp) return {"name the server as HOST:PORT"};
  const auto [entry, added] = link.psync_commands.try_emplace((*server).tcp);
  if (!added) return {entry->first.ToString() + " is given twice"};
  return SetText(entry->second, Trim(text.substr(equals + 1)));
}

Rows LinkRows() {
  return {
      ChoiceRow<Mode>("mode", "MODE", "psync, or scan where the source forbids replication (psync)",
                      {{"psync", Mode::kPsync}, {"scan", Mode::kScan}},
                      [](Options& o) { return &o.link.mode; }),
      {"psync-command", kList, "[HOST:PORT=]NAME", "PSYNC's name on a source that renamed it",
       [](Draft& d, Text t) { return AddPsyncCommand(d.options.link, t); }},
      {"link-timeout", kValue, "TIME", "Reconnect to a source silent for this long (60s)",
       [](Draft& d, Text t) { return ParseTimeSpan(t).Into(d.options.link.timeout); }},
      ChoiceRow<OnSourceReset>("on-source-reset", "HOW",
                               "If the source comes back nearly empty: hold or follow (hold)",
                               {{"hold", OnSourceReset::kHold}, {"follow", OnSourceReset::kFollow}},
                               [](Options& o) { return &o.link.on_source_reset; }),
      {"from-replicas", kSwitch, "", "Read from the source's replicas, not its masters",
       [](Draft& d, Text t) { return ParseBool(t).Into(d.options.from_replicas); }},
      {"max-snapshots", kValue, "N", "Snapshots at once (2, or 8 with --pairs)",
       [](Draft& d, Text t) { return ParseNumber(t, 1, kLastSlot).Into(d.options.max_snapshots); }},
      {"max-snapshots-per-host", kValue, "N", "The same for each source host; 2 with --pairs",
       [](Draft& d, Text t) {
         return ParseNumber(t, 1, kLastSlot).Into(d.options.max_snapshots_per_host);
       }},
      {"lag-threshold", kValue, "TIME", "The most lag that still counts as in-sync (1s)",
       [](Draft& d, Text t) { return ParseTimeSpan(t).Into(d.options.lag_threshold); }},
  };
}

Rows DiskRows() {
  return {
      ChoiceRow<Fsync>(
          "fsync", "WHEN", "always, everysec or no (everysec)",
          {{"always", Fsync::kAlways}, {"everysec", Fsync::kEverySec}, {"no", Fsync::kNo}},
          [](Options& o) { return &o.aof.fsync; }),
      {"rotate-size", kValue, "SIZE", "Start a new AOF file at this size (64mb)",
       [](Draft& d, Text t) { return ParseDiskSize(t).Into(d.options.aof.rotate_bytes); }},
      {"max-disk", kValue, "SIZE", "The most that the data folder may hold (no limit)",
       [](Draft& d, Text t) { return ParseDiskSize(t).Into(d.options.aof.max_disk_bytes); }},
      ChoiceRow<Reclaim>(
          "reclaim", "HOW", "auto, drop applied files, or rewrite the base (auto)",
          {{"auto", Reclaim::kAuto}, {"drop", Reclaim::kDrop}, {"rewrite", Reclaim::kRewrite}},
          [](Options& o) { return &o.aof.reclaim; }),
      {"reclaim-after", kValue, "SIZE", "Reclaim once the stream outgrows this and the base (1gb)",
       [](Draft& d, Text t) { return ParseSize(t).Into(d.options.aof.reclaim_after_bytes); }},
  };
}

Rows ReplayRows() {
  return {
      ChoiceRow<Existing>("existing", "MODE",
                          "If the target holds data: refuse, replace or flush (refuse)",
                          {{"refuse", Existing::kRefuse},
                           {"replace", Existing::kReplace},
                           {"flush", Existing::kFlush}},
                          [](Options& o) { return &o.existing; }),
      ChoiceRow<Expiry>("expiry", "MODE", "auto, or hold every deadline until the cutover (auto)",
                        {{"auto", Expiry::kAuto}, {"hold", Expiry::kHold}},
                        [](Options& o) { return &o.expiry; }),
      {"skip-unsupported", kSwitch, "", "Skip and count what the target cannot hold",
       [](Draft& d, Text t) { return ParseBool(t).Into(d.options.skip_unsupported); }},
  };
}

Rows PaceRows() {
  return {
      {"max-bytes-per-second", kValue, "SIZE", "Write no faster to the target (no limit)",
       [](Draft& d, Text t) { return ParseSize(t).Into(d.options.rate.bytes_per_second); }},
      {"max-commands-per-second", kValue, "N", "The same in commands, or snapshot keys (no limit)",
       [](Draft& d, Text t) {
         return ParseNumber(t, 0, kMaxCount).Into(d.options.rate.commands_per_second);
       }},
  };
}

constexpr uint64_t kMaxRounds = 1000;

Problem SetVerifyMode(Draft& draft, VerifyMode mode) {
  if (draft.verify_mode_layer == draft.layer) return {"give counts-only or sample, not both"};
  draft.verify_mode_layer = draft.layer;
  draft.options.verify.mode = mode;
  return {};
}

// A pattern stands for the folders that match it, unless one has that very name.
Problem AddMatchingDirs(Draft& draft, Text text) {
  std::string path;
  if (Problem problem = ParsePath(text).Into(path)) return problem;
  glob_t found{};
  const bool expands =
      path.find_first_of("*?[") != std::string::npos && access(path.c_str(), F_OK) != 0 &&
      glob((path + (path.ends_with('/') ? "" : "/")).c_str(), 0, nullptr, &found) == 0;
  if (!expands) draft.dirs.push_back(path);
  for (size_t i = 0; expands && i < found.gl_pathc; ++i) {
    const Text dir = found.gl_pathv[i];
    draft.dirs.emplace_back(dir.substr(0, dir.size() - 1));
  }
  globfree(&found);
  return {};
}

Problem AddDirs(Draft& draft, Text text) {
  if (!text.starts_with('@') || access(std::string(text.substr(1)).c_str(), F_OK) != 0)
    return AddMatchingDirs(draft, text);
  const std::string path(text.substr(1));
  const Parsed<std::string> list = ReadTextFile(path);
  if (!list.ok()) return list.problem();
  const size_t before = draft.dirs.size();
  for (Text rest = *list; !rest.empty();) {
    const Text whole = rest.substr(0, rest.find('\n'));
    rest.remove_prefix(std::min(whole.size() + 1, rest.size()));
    Text line = Trim(whole);
    if (line.size() > 1 && (line.front() == '"' || line.front() == '\'') &&
        line.back() == line.front())
      line = line.substr(1, line.size() - 2);
    if (line.empty() || line.starts_with('#')) continue;
    if (Problem problem = AddMatchingDirs(draft, line)) return problem.In(path);
  }
  return draft.dirs.size() > before ? Problem() : Problem{path + " names no folder"};
}

Rows GeneralRows() {
  Rows rows = {
      {"dir", kList, "DIR", "The data folder (keyferry-data)", AddDirs},
      PathRow(
          "pairs", "A table of sources and targets, in place of the two",
          [](Options & o) -> auto& { return o.pairs_file; }),
      {"json", kSwitch, "", "Print the result as JSON",
       [](Draft& d, Text t) { return ParseBool(t).Into(d.options.json); }},
      {"yes", kSwitch, "", "Do not ask for confirmation",
       [](Draft& d, Text t) { return ParseBool(t).Into(d.options.yes); }},
      {"force", kSwitch, "", "Go on past a refusal that has been named",
       [](Draft& d, Text t) { return ParseBool(t).Into(d.options.force); }},
      ChoiceRow<LogLevel>("log-level", "LEVEL", "debug, info, warn or error (info)",
                          {{"debug", LogLevel::kDebug},
                           {"info", LogLevel::kInfo},
                           {"warn", LogLevel::kWarn},
                           {"error", LogLevel::kError}},
                          [](Options& o) { return &o.log_level; }),
  };
  AddSecretRows(rows, "control-token", "The token for --control and --at",
                [](Draft& d) -> Secret& { return d.control_token; });
  return rows;
}

Rows WaitRows() {
  return {
      ChoiceRow<bool>("wait", "in-sync",
                      "Wait until all that the source has written is on the target",
                      {{"in-sync", true}}, [](Options& o) { return &o.wait.in_sync; }),
      {"timeout", kValue, "SECONDS", "Give up waiting, with exit status 1 (never)",
       [](Draft& d, Text t) { return ParseDuration(t).Into(d.options.wait.timeout); }},
  };
}

Rows VerifyRows() {
  return {
      {"repair", kSwitch, "", "Mend each difference on the target",
       [](Draft& d, Text t) { return ParseBool(t).Into(d.options.verify.repair); }},
      {"counts-only", kSwitch, "", "Compare only the number of keys",
       [](Draft& d, Text t) {
         const Parsed<bool> wanted = ParseBool(t);
         if (*wanted) return SetVerifyMode(d, VerifyMode::kCounts);
         return wanted.problem();
       }},
      {"sample", kValue, "N", "Compare only N keys, chosen at random",
       [](Draft& d, Text t) {
         const Problem problem = ParseNumber(t, 1, kMaxCount).Into(d.options.verify.sample_keys);
         return problem ? problem : SetVerifyMode(d, VerifyMode::kSample);
       }},
      {"ttl-tolerance", kValue, "MS", "Deadlines this close count as equal (0)",
       [](Draft& d, Text t) {
         return ParseDuration(t, std::chrono::milliseconds(1)).Into(d.options.verify.ttl_tolerance);
       }},
      {"rechecks", kValue, "N", "Further looks at a key that differs, with two addresses (5)",
       [](Draft& d, Text t) {
         return ParseNumber(t, 0, kMaxRounds).Into(d.options.verify.rechecks);
       }},
      {"rate", kValue, "N", "The most keys to compare in a second (no limit)",
       [](Draft& d, Text t) {
         return ParseNumber(t, 1, kMaxCount).Into(d.options.verify.keys_per_second);
       }},
      {"report", kValue, "FILE", "Write the result, with every difference, as JSON",
       [](Draft& d, Text t) { return ParsePath(t).Into(d.options.verify.report_file); }},
  };
}

Rows CutoverRows() {
  return {
      {"timeout", kValue, "SECONDS", "Give up and lift the pause after this long (10)",
       [](Draft& d, Text t) { return ParseTimeSpan(t).Into(d.options.cutover.timeout); }},
      {"pause", kValue, "SECONDS", "Keep the source paused afterwards, to move the clients (60)",
       [](Draft& d, Text t) { return ParseDuration(t).Into(d.options.cutover.pause); }},
      {"hook", kValue, "COMMAND", "A shell command that moves the clients",
       [](Draft& d, Text t) { return SetText(d.options.cutover.hook, t); }},
  };
}

// In the order of the help.
Rows AllRows() {
  Rows all;
  const auto add = [&all](Text group, const Rows& rows) {
    for (const Setting& row : rows) all.emplace_back(row).group = group;
  };
  add(kGeneralGroup, GeneralRows());
  add(kWaitGroup, WaitRows());
  add(kVerifyGroup, VerifyRows());
  add(kCutoverGroup, CutoverRows());
  add(kReplayGroup, ReplayRows());
  add(kSelectionGroup, SelectionRows());
  add(kPaceGroup, PaceRows());
  add(kPortsGroup, PortRows());
  add(kControlGroup, ControlRows());
  add(kReachGroup, ReachRows());
  add(kDiskGroup, DiskRows());
  add(kLinkGroup, LinkRows());
  add(kSourceGroup, SourceRows());
  add(kTargetGroup, TargetRows());
  return all;
}

}  // namespace

const std::vector<Setting>& Settings() {
  static const std::vector<Setting> kRows = AllRows();
  return kRows;
}

}  // namespace keyferry::config
