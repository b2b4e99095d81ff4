#include "migrate/import/import.h"

#include "core/base/log.h"
#include "migrate/apply/expiry/stored_deadlines.h"
#include "migrate/apply/record_writer.h"
#include "migrate/apply/wipe.h"
#include "migrate/import/command_loader.h"
#include "migrate/import/input_keys.h"
#include "migrate/preflight/preconditions.h"

namespace keyferry::migrate::import {
namespace {

constexpr Millis kTargetTimeout = std::chrono::seconds(60);
constexpr Millis kLongestSleep{200};
constexpr uint64_t kBytesBetweenReports = 256 << 10;

// Is told how many of the input's bytes are done.
using ProgressSink = std::function<void(uint64_t)>;

uint64_t BytesBefore(const InputFiles& input, size_t part) {
  uint64_t bytes = 0;
  for (size_t i = 0; i < part; ++i) bytes += input[i].size;
  return bytes;
}

// Whether a key that the filters let through is written.
Result<bool> AdmitRecord(ImportPass& pass, const rdb::Record& record) {
  KF_TRY(pass.UseDb(record.db));
  ++pass.tally.names;
  const bool expired = !pass.holds_keys() && record.deadline && *record.deadline <= pass.now();
  pass.tally.expired += expired ? 1 : 0;
  return !expired;
}

Status RunPass(ImportPass& pass, const ProgressSink& progress) {
  bool admitted = false;
  RecordWriter records(
      pass.target, pass.selection, pass.capabilities, pass.writer, pass.scripts,
      pass.rehearsal() ? RecordWriter::Mode::kRehearsal : RecordWriter::Mode::kReal,
      {"the file",
       [&](const rdb::Record& record) -> Result<bool> {
         KF_ASSIGN(admitted, AdmitRecord(pass, record));
         return admitted;
       },
       [&](const std::string& what) { return pass.Skip(what); },
       [&](std::string_view name) {
         pass.libraries.emplace(name);
         return Status();
       }});
  CommandLoader commands(pass);
  Throttle& throttle = pass.throttle;
  uint64_t next_report = 0;
  uint64_t paid_bytes = 0;
  uint64_t unpaid_items = 0;
  const auto reach = [&](Place place) -> Status {
    if (pass.rehearsal()) return {};
    const uint64_t bytes = BytesBefore(pass.input, place.part) + place.position;
    if (bytes >= next_report) {
      progress(bytes);
      next_report = bytes + kBytesBetweenReports;
    }
    if (throttle.limited() && !throttle.IsFull(++unpaid_items, bytes - paid_bytes)) return {};
    throttle.Spend(std::exchange(unpaid_items, 0), bytes - std::exchange(paid_bytes, bytes));
    if (throttle.Delay() <= Millis(0)) return {};
    KF_TRY(records.Flush());
    KF_TRY(commands.Flush());
    // In steps, since `keyferry limit` may lift the limit.
    while (throttle.Delay() > Millis(0))
      KF_TRY(pass.target.loop().Sleep(std::min(throttle.Delay(), kLongestSleep)));
    return {};
  };
  const auto on_record = [&](const rdb::Record& record, rdb::Value& value, Place place) -> Status {
    KF_TRY(reach(place));
    if (place.part > 0) KF_TRY(commands.Flush());
    const uint64_t skipped = pass.tally.skipped;
    KF_TRY(records.Write(record, value));
    if (std::exchange(admitted, false) && pass.tally.skipped == skipped) ++pass.tally.keys;
    return {};
  };
  const auto on_command = [&](const aof::Entry& entry, Place place) -> Status {
    KF_TRY(reach(place));
    return commands.Load(entry, place);
  };
  KF_TRY(Walk(pass.input, {}, {on_record, on_command}));
  return commands.Flush();
}

Status RunRehearsal(const Import& load, const std::string& spool_dir) {
  Node& master = load.target.AnyMaster();
  KF_ASSIGN(const WallTime now, master.Time());
  ImportPass pass(load, ImportPass::Kind::kRehearsal, now);
  KF_TRY(RunPass(pass, {}));
  // Batches have SELECT in their pipelines, where a refusal would send keys to the wrong database.
  for (const Db db : pass.dbs) KF_TRY(master.Select(load.selection.Mapped(db)));
  return RefuseClashes(pass, spool_dir);
}

// Opens both sides, and gives them to `work`.
Status WithImport(net::Loop& loop, const config::Options& options, Throttle& throttle,
                  const std::string& spool_dir, const std::function<Status(const Import&)>& work) {
  Journal journal(io::RealFileSystem(), options);
  const Endpoints endpoints(options, journal.folder);
  Rivals rivals(journal, options.selection);
  if (!options.target) return Error(Code::kUsage, "a proxy's SOURCE must be a server, not a file");
  if (endpoints.sources.size() > 1) return Error(Code::kUsage, "a file must be the only source");
  KF_TRY(CheckProxyOptions(options));
  KF_TRY(CheckReachable(loop, "target", *options.target));
  KF_ASSIGN(const InputFiles input, OpenInput(loop, options.source->path, spool_dir));
  if (HasCommands(input) && (journal.selection.filters_types() || !options.target_proxy.empty())) {
    return Error(Code::kUsage,
                 "an AOF's commands can be neither chosen by type nor sent through a proxy; load "
                 "the file into a server, and migrate from that");
  }
  KF_ASSIGN(const auto target, endpoints.ConnectTarget(loop, {.timeout = kTargetTimeout}));
  KF_TRY(CheckLoaded(*target));
  KF_ASSIGN(const Capabilities capabilities, Capabilities::Of(*target));
  KF_TRY(rivals.LookAtTargetAlone(*target));
  bool owns_target = !journal.selection.shares_target() && rivals.neighbours().empty();
  if (owns_target && options.existing == config::Existing::kReplace) {
    KF_ASSIGN(const uint64_t count, CountExistingKeys(journal.selection, *target));
    owns_target = count == 0;
  }
  CommandCatalog catalog(loop, endpoints);
  const Import load{options, journal.selection, rivals,  throttle,   input,
                    *target, capabilities,      catalog, owns_target};
  return work(load);
}

Status Release(ImportPass& pass) {
  if (pass.tally.held == 0) return {};
  KF_ASSIGN(const ReleaseCounts counts, ReleaseLoadedKeys(pass));
  pass.tally.expired += counts.expired;
  return {};
}

// Takes off the target what a load that ended early has left there of ours.
Status TidyUp(ImportPass& pass) {
  pass.target.Disconnect();
  for (const auto& [db, key] : pass.scratch_keys) KF_TRY(UnlinkKeys(pass.target, {db, {key}}));
  return Release(pass);
}

Status GiveUp(ImportPass& pass, const Status& cause) {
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

Report FirstReport(const config::Options& options) {
  return {.source = options.source->ToString(),
          .target = options.target.value_or(config::Address()).ToString()};
}

Report ReportOf(const ImportPass& pass, uint64_t loaded_bytes) {
  const uint64_t total = BytesBefore(pass.input, pass.input.size());
  Report report = FirstReport(pass.options);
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

Status Write(ImportPass& pass, bool keys_stay, const ReportSink& publish) {
  if (keys_stay) KF_TRY(DeleteKeysOfCommands(pass));
  KF_TRY(RunPass(pass, [&](uint64_t bytes) { publish(ReportOf(pass, bytes)); }));
  return Release(pass);
}

Status RehearseAndWrite(const Import& load, const ReportSink& publish) {
  KF_TRY(RunRehearsal(load, load.options.dir));
  KF_TRY(load.rivals.LookAtTargetAlone(load.target));
  KF_ASSIGN(const bool has_keys,
            CheckExistingKeys(load.options.existing, load.selection, load.rivals, load.target));
  const bool keys_stay = has_keys && load.options.existing != config::Existing::kFlush;
  if (has_keys && !keys_stay) KF_TRY(FlushExistingKeys(load.selection, load.rivals, load.target));
  KF_ASSIGN(const WallTime now, load.target.AnyMaster().Time());
  ImportPass pass(load, ImportPass::Kind::kReal, now);
  if (const Status written = Write(pass, keys_stay, publish); !written.ok()) {
    return GiveUp(pass, written);
  }
  const Report report = ReportOf(pass, BytesBefore(load.input, load.input.size()));
  log::Info("loaded {} keys and {} commands", pass.tally.keys, pass.tally.commands);
  for (const std::string& warning : report.warnings) log::Warn("{}", warning);
  publish(report);
  return {};
}

}  // namespace

Status Load(net::Loop& loop, const config::Options& options, Throttle& throttle,
            const ReportSink& publish) {
  publish(FirstReport(options));
  const Status loaded = WithImport(loop, options, throttle, options.dir, [&](const Import& load) {
    return RehearseAndWrite(load, publish);
  });
  return loaded.Is(Code::kStopped) ? Error(Code::kFailed, "interrupted before any key was loaded")
                                   : loaded;
}

Status Rehearse(net::Loop& loop, const config::Options& options, const std::string& spool_dir) {
  Throttle unlimited({});
  return WithImport(loop, options, unlimited, spool_dir,
                    [&](const Import& load) { return RunRehearsal(load, spool_dir); });
}

}  // namespace keyferry::migrate::import
