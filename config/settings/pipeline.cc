// How data travels: the link, the disk, the replay and its pace.
#include "config/parse_address.h"
#include "config/settings/rows.h"

namespace keyferry::config::rows {
namespace {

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

}  // namespace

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
      {"max-snapshots", kValue, "N", "Shards that may take a snapshot at once (2)",
       [](Draft& d, Text t) { return ParseNumber(t, 1, kLastSlot).Into(d.options.max_snapshots); }},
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

}  // namespace keyferry::config::rows
