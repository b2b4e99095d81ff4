#include "migrate/files/load.h"

#include "migrate/admission/existing_keys.h"
#include "migrate/admission/preconditions.h"
#include "migrate/expiry/release.h"
#include "migrate/files/command_loader.h"
#include "migrate/files/names.h"
#include "migrate/files/record_loader.h"
#include "proxy/base/log.h"

namespace keyferry::migrate::files {
namespace {

constexpr Millis kTargetPatience = std::chrono::seconds(60);
constexpr uint64_t kBytesBetweenReports = 256 << 10;

// Is told how many of the input's bytes are done.
using Progress = std::function<void(uint64_t)>;

uint64_t BytesBefore(const Input& input, size_t part) {
  uint64_t bytes = 0;
  for (size_t i = 0; i < part; ++i) bytes += input[i].size;
  return bytes;
}

Status RunPass(Pass& pass, const Progress& progress) {
  RecordLoader records(pass);
  CommandLoader commands(pass);
  Place next_report;
  const auto reach = [&](Place place) {
    if (!progress || place < next_report) return;
    progress(BytesBefore(pass.input, place.part) + place.position);
    next_report = {place.part, place.position + kBytesBetweenReports};
  };
  const auto on_record = [&](const rdb::Record& record, rdb::Value& value, Place place) -> Status {
    reach(place);
    if (place.part > 0) KF_TRY(commands.Flush());
    return records.Load(record, value);
  };
  const auto on_command = [&](const aof::Entry& entry, Place place) {
    reach(place);
    return commands.Load(entry, place);
  };
  KF_TRY(Walk(pass.input, {}, {on_record, on_command}));
  return commands.Flush();
}

Status RunRehearsal(const Job& job, const std::string& spool_dir) {
  Node& master = job.target.AnyMaster();
  KF_ASSIGN(const WallTime now, master.Time());
  Pass pass(job, Pass::Kind::kRehearsal, now);
  KF_TRY(RunPass(pass, {}));
  // Batches have SELECT in their pipelines, where a refusal would send keys to the wrong database.
  for (const Db db : pass.dbs) KF_TRY(master.Select(job.shared.selection.Mapped(db)));
  return RefuseClashes(pass, spool_dir);
}

// Opens both sides, and gives them to `work`.
Status WithJob(net::Loop& loop, const Shared& shared, const std::string& spool_dir,
               const std::function<Status(const Job&)>& work) {
  const config::Options& options = shared.options;
  if (!options.target) return Error(Code::kUsage, "a proxy's SOURCE must be a server, not a file");
  if (shared.sources.size() > 1) return Error(Code::kUsage, "a file must be the only source");
  KF_TRY(CheckProxyOptions(options));
  KF_TRY(CheckReachable(loop, "target", *options.target));
  KF_ASSIGN(const Input input, OpenInput(loop, options.source->path, spool_dir));
  if (HasCommands(input) && (shared.selection.filters_types() || !options.target_proxy.empty())) {
    return Error(Code::kUsage,
                 "an AOF's commands can be neither chosen by type nor sent through a proxy; load "
                 "the file into a server, and migrate from that");
  }
  KF_ASSIGN(const auto target, shared.ConnectTarget(loop, {.timeout = kTargetPatience}));
  KF_TRY(CheckLoaded(*target));
  KF_ASSIGN(const Abilities abilities, Abilities::Of(*target));
  bool owns_target = !shared.selection.shares_target();
  if (owns_target && options.existing == config::Existing::kReplace) {
    KF_ASSIGN(const uint64_t count, CountExistingKeys(shared, *target));
    owns_target = count == 0;
  }
  CommandCatalog catalog(loop, shared);
  const Job job{shared, input, *target, abilities, catalog, owns_target};
  return work(job);
}

Status Release(Pass& pass) {
  if (pass.tally.held == 0) return {};
  KF_ASSIGN(const ReleaseCounts counts, ReleaseByScan(pass.target, pass.shared.selection));
  pass.tally.expired += counts.expired;
  return {};
}

// Takes off the target what a load that ended early has left there of ours.
Status TidyUp(Pass& pass) {
  pass.target.Disconnect();
  for (const auto& [db, key] : pass.scratch_keys) {
    Requests deletes(db);
    deletes.Add(pass.target.Route(key), {"UNLINK", key});
    KF_TRY(pass.target.Run(deletes));
  }
  return Release(pass);
}

Status GiveUp(Pass& pass, const Status& cause) {
  pass.target.loop().Resume();
  if (const Status tidied = TidyUp(pass); !tidied.ok()) {
    log::Warn("could not tidy up ({}); `keyferry release TARGET` does that", tidied.message());
  }
  return Error(Code::kFailed,
               "{}; the target holds a part of the file, so load it again with --existing replace "
               "or flush",
               cause.Is(Code::kStopped) ? "interrupted" : cause.message());
}

std::vector<std::string> WarningsOf(const Tally& tally) {
  std::vector<std::string> warnings;
  const auto add = [&](uint64_t count, std::string_view what) {
    if (count > 0) warnings.push_back(fmt::format("{}: {}", what, count));
  };
  add(tally.expired, "expired keys and hash fields, left out as their deadline had passed");
  add(tally.skipped, "unsupported keys and commands that were skipped");
  add(tally.relative_expiries, "relative expiries, counted from the start of the load");
  add(tally.timed_scripts, "script calls that may read or set a TTL, run by today's clock");
  return warnings;
}

Report FirstReport(const Shared& shared) {
  return {.source = shared.options.source->ToString(),
          .target = shared.options.target.value_or(config::Address()).ToString()};
}

Report ReportOf(const Pass& pass, uint64_t loaded_bytes) {
  const uint64_t total = BytesBefore(pass.input, pass.input.size());
  Report report = FirstReport(pass.shared);
  report.state = State::kSnapshot;
  report.warnings = WarningsOf(pass.tally);
  report.shards.push_back({.state = State::kSnapshot,
                           .source = report.source,
                           .snapshot_received_bytes = total,
                           .snapshot_loaded_bytes = loaded_bytes,
                           .snapshot_total_bytes = total,
                           .snapshot_loaded_keys = pass.tally.keys,
                           .commands_applied = pass.tally.commands,
                           .commands_filtered = pass.tally.filtered,
                           .skipped = pass.tally.skipped});
  return report;
}

Status Write(Pass& pass, bool keys_stay, const ReportSink& publish) {
  if (keys_stay) KF_TRY(DeleteKeysOfCommands(pass));
  KF_TRY(RunPass(pass, [&](uint64_t bytes) { publish(ReportOf(pass, bytes)); }));
  return Release(pass);
}

Status RehearseAndWrite(const Job& job, const ReportSink& publish) {
  KF_TRY(RunRehearsal(job, job.shared.options.dir));
  KF_ASSIGN(const bool keys_stay, SettleExistingKeys(job.shared, job.target));
  KF_ASSIGN(const WallTime now, job.target.AnyMaster().Time());
  Pass pass(job, Pass::Kind::kReal, now);
  if (const Status written = Write(pass, keys_stay, publish); !written.ok()) {
    return GiveUp(pass, written);
  }
  const Report report = ReportOf(pass, BytesBefore(job.input, job.input.size()));
  log::Info("loaded {} keys and {} commands", pass.tally.keys, pass.tally.commands);
  for (const std::string& warning : report.warnings) log::Warn("{}", warning);
  publish(report);
  return {};
}

}  // namespace

Status Load(net::Loop& loop, const Shared& shared, const ReportSink& publish) {
  publish(FirstReport(shared));
  const Status loaded = WithJob(loop, shared, shared.options.dir,
                                [&](const Job& job) { return RehearseAndWrite(job, publish); });
  return loaded.Is(Code::kStopped) ? Error(Code::kFailed, "interrupted before any key was loaded")
                                   : loaded;
}

Status Rehearse(net::Loop& loop, const Shared& shared, const std::string& spool_dir) {
  return WithJob(loop, shared, spool_dir,
                 [&](const Job& job) { return RunRehearsal(job, spool_dir); });
}

}  // namespace keyferry::migrate::files
