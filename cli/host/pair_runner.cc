#include "cli/host/pair_runner.h"

#include <sys/resource.h>
#include <sys/stat.h>

#include <algorithm>
#include <system_error>

#include "cli/control/folder_lock.h"
#include "cli/host/hosted_migration.h"
#include "cli/output/format.h"
#include "cli/process/process.h"
#include "cli/sidecars/muster.h"
#include "core/base/log.h"
#include "core/base/text.h"
#include "core/net/crew.h"
#include "core/net/fan_out.h"

namespace keyferry::cli {
namespace {

using control::ControlReply;
using migrate::Report;
using migrate::State;

// First contact has short timeouts, which a crowd would miss.
constexpr size_t kMostStarting = 16;
constexpr Millis kLongestPairStart = std::chrono::seconds(2);
constexpr Millis kWhileStarting{20};
constexpr Millis kBetweenTableLooks{500};
constexpr Millis kBetweenReports = std::chrono::seconds(2);
constexpr Millis kBetweenTrims = std::chrono::seconds(10);
// For a pair of single servers.
constexpr size_t kFilesPerPair = 32;
constexpr size_t kFilesOfProcess = 256;

// Changes whenever the file is saved. Empty for a pipe, which can be read only once.
std::string StampOf(const std::string& path) {
  struct stat file {};
  if (stat(path.c_str(), &file) != 0 || !S_ISREG(file.st_mode)) return {};
  return fmt::format("{} {} {}.{}", file.st_ino, file.st_size, file.st_mtim.tv_sec,
                     file.st_mtim.tv_nsec);
}

Report FirstReportOf(const config::Pair& pair) {
  const config::Options& options = pair.options;
  if (std::optional<Report> done = ReportOfDone(options); done && HasSameServers(*done, options)) {
    done->name = pair.name;
    return *done;
  }
  return {.name = pair.name,
          .source = options.source.value_or(config::Address()).ToString(),
          .target = options.target.value_or(config::Address()).ToString()};
}

}  // namespace

// Whoever is answering a command keeps it alive.
struct PairRunner::Running {
  explicit Running(const std::string& name) : crew(name) {}

  net::Crew crew;
  const SteadyTime began = SteadyNow();
  std::atomic<bool> ended = false;
  std::unique_ptr<FolderLock> lock;
  Guarded<std::shared_ptr<HostedMigration>> migration;
  std::unique_ptr<net::Worker> worker;
};

struct PairRunner::Berth {
  explicit Berth(const config::Pair& given) : name(given.name), dir(given.options.dir) {
    Reset(given);
  }

  void Reset(const config::Pair& given) {
    pair.Set(given);
    last.Set(FirstReportOf(given));
    waits = last.Get().state != State::kDone;
  }
  [[nodiscard]] Report report(bool observe = false) const {
    const std::shared_ptr<Running> held = running.Get();
    const auto migration = held ? held->migration.Get() : nullptr;
    if (!migration || held->ended) return last.Get();
    return observe ? migration->Observe() : migration->report();
  }

  const std::string name;
  const std::string dir;
  Guarded<config::Pair> pair;
  Guarded<Report> last;  // While it does not run.
  Guarded<std::shared_ptr<Running>> running;
  std::atomic<bool> waits = false;
  std::atomic<bool> dropped = false;  // It failed, and was taken out of the table.
};

PairRunner::PairRunner(const config::Options& options, const config::LoadRequest& common,
                       std::string_view version, const config::PairTable& table)
    : options_(options),
      common_(common),
      version_(version),
      turns_(options.snapshots_at_once(), options.snapshots_per_host()),
      read_stamp_(StampOf(options.pairs_file)) {
  Adopt(table);
}

PairRunner::~PairRunner() { StopAll(); }

Status PairRunner::CheckRoomFor(size_t pairs) {
  rlimit files{RLIM_INFINITY, RLIM_INFINITY};
  getrlimit(RLIMIT_NOFILE, &files);
  const size_t needed = kFilesOfProcess + pairs * kFilesPerPair;
  if (needed <= files.rlim_cur) return {};
  return Error(Code::kUsage,
               "{} need {} open files, and the limit is {}; raise `ulimit -n`, or share them among "
               "several processes",
               Counted(pairs, "pair"), needed, files.rlim_cur);
}

std::vector<PairRunner::Berth*> PairRunner::Chosen(const std::vector<std::string>& only) const {
  const std::lock_guard lock(mutex_);
  std::vector<Berth*> chosen;
  for (const auto& berth : berths_) {
    if (!berth->dropped && IsChosen(only, berth->name)) chosen.push_back(berth.get());
  }
  return chosen;
}

// Nothing that runs is stopped or changed, since a slip in the table must not end a migration.
void PairRunner::Adopt(const config::PairTable& table) {
  std::map<std::string, Berth*> unlisted;
  for (Berth* berth : Chosen({})) unlisted[berth->name] = berth;
  std::vector<std::string> warnings;
  std::set<std::string> folders;
  for (const config::Pair& pair : table.pairs) {
    folders.insert(config::FolderNameOf(pair.name));
    const auto known = unlisted.extract(pair.name);
    if (!known) {
      auto added = std::make_unique<Berth>(pair);
      const std::lock_guard lock(mutex_);
      berths_.push_back(std::move(added));
    } else if (Berth& berth = *known.mapped();
               !berth.running.Get() && berth.last.Get().state != State::kDone) {
      berth.Reset(pair);
    } else if (berth.pair.Get().cells != pair.cells) {
      warnings.push_back(
          fmt::format("line {} of {} has changed, which takes effect at the next start", pair.line,
                      options_.pairs_file));
    }
  }
  for (const auto& [name, berth] : unlisted) {
    folders.insert(config::FolderNameOf(name));
    const State state = berth->report().state;
    if (state == State::kFailed) berth->dropped = true;
    if (state != State::kDone && state != State::kFailed)
      warnings.push_back(fmt::format("{} is no longer in {}, and runs until the process ends", name,
                                     options_.pairs_file));
  }
  const std::string dir = config::PairsDir(options_.dir);
  const auto listing = io::RealFileSystem().List(dir);
  for (const io::DirEntry& entry : listing.ok() ? *listing : std::vector<io::DirEntry>()) {
    if (!folders.contains(entry.name) && !ReadLastReport(dir + "/" + entry.name).ok())
      warnings.push_back(fmt::format("{}/{} holds an unfinished pair that is not in {}", dir,
                                     entry.name, options_.pairs_file));
  }
  for (const std::string& warning : warnings) log::Warn("{}", warning);
  const std::lock_guard lock(mutex_);
  warnings_ = std::move(warnings);
}

// A file that is still being written may end in half an address, so it has to stay the same first.
void PairRunner::LookAtTable() {
  const std::string stamp = StampOf(options_.pairs_file);
  if (std::exchange(seen_stamp_, stamp) != stamp || stamp.empty() ||
      std::exchange(read_stamp_, stamp) == stamp)
    return;
  const config::Parsed<config::PairTable> table = config::ReadPairs(options_.pairs_file, common_);
  if (StampOf(options_.pairs_file) != stamp) return;
  const std::string problem =
      table.ok() ? CheckRoomFor(table->pairs.size()).message() : table.problem().text;
  if (problem.empty()) return Adopt(*table);
  log::Warn("the table is not taken up: {}", problem);
  const std::lock_guard lock(mutex_);
  warnings_ = {"the table is not taken up: " + problem};
}

Status PairRunner::Run(net::Loop& loop, const std::function<void(const Report&)>& on_report) {
  SteadyTime looked;
  SteadyTime reported = SteadyNow();
  SteadyTime trimmed = SteadyNow();
  while (Tend(loop) > 0 && !loop.stopping()) {
    if (Since(looked) >= kBetweenTableLooks) {
      LookAtTable();
      looked = SteadyNow();
    }
    if (Since(reported) >= kBetweenReports) {
      std::vector<Report> pairs;
      for (const Berth* berth : Chosen({})) pairs.push_back(berth->report(/*observe=*/true));
      on_report(SumUpPairs(std::move(pairs)));
      reported = SteadyNow();
    }
    if (Since(trimmed) >= kBetweenTrims) {
      GiveBackFreeMemory();
      trimmed = SteadyNow();
    }
    const bool starting =
        std::ranges::any_of(Chosen({}), [](const Berth* berth) { return berth->waits.load(); });
    loop.WaitUntil([this] { return any_ended_.exchange(false); },
                   starting ? kWhileStarting : kBetweenTableLooks)
        .Ignore();
  }
  StopAll();
  const Report last = report();
  return last.state == State::kFailed && !loop.stopping()
             ? Error(Code::kFailed, "not every pair is done: {}", last.error)
             : Status();
}

size_t PairRunner::Tend(net::Loop& loop) {
  const std::vector<Berth*> all = Chosen({});
  size_t starting = 0;
  size_t left = 0;
  for (Berth* berth : all) {
    const std::shared_ptr<Running> running = berth->running.Get();
    if (!running) continue;
    if (running->ended) {
      berth->running.Set(nullptr);
      continue;
    }
    ++left;
    if (Since(running->began) > kLongestPairStart) continue;
    const auto migration = running->migration.Get();
    starting += migration && migration->admitted() ? 0 : 1;
  }
  for (Berth* berth : all) {
    if (!berth->waits) continue;
    ++left;
    if (starting++ < kMostStarting) Start(*berth, loop);
  }
  return left;
}

void PairRunner::Start(Berth& berth, net::Loop& main_loop) {
  try {
    auto running = std::make_shared<Running>(berth.name);
    const net::Crew::Membership member(&running->crew);
    running->worker = std::make_unique<net::Worker>(
        "pair",
        [this, &berth, &main_loop, &self = *running](net::Loop& loop) {
          berth.last.Set(RunPair(loop, berth.pair.Get(), self));
          self.ended = any_ended_ = true;
          main_loop.Wake();
        },
        nullptr, net::Worker::Weight::kLight);
    berth.running.Set(running);
  } catch (const std::system_error& error) {
    berth.last.With([&](Report& report) {
      report.state = State::kFailed;
      report.error = fmt::format("no thread could be started: {}", error.what());
    });
  }
  berth.waits = false;
}

Report PairRunner::RunPair(net::Loop& loop, const config::Pair& pair, Running& running) {
  const auto run = [&]() -> Result<Report> {
    KF_ASSIGN(running.lock, FolderLock::Take(loop, pair.options.dir));
    KF_ASSIGN(const std::shared_ptr<HostedMigration> migration,
              HostedMigration::Open(pair.options, turns_, version_, pair.name));
    running.migration.Set(migration);
    return migration->Conclude(
        migration->Run(loop, [](const migrate::Sidecar&) { return std::shared_ptr<void>(); }));
  };
  const Result<Report> ended = run();
  Report last = ended.ok() ? *ended : FirstReportOf(pair);
  if (!ended.ok()) {
    last.state = State::kFailed;
    last.error = ended.status().message();
  }
  if (last.state == State::kFailed)
    log::Warn("failed: {}; saving the table starts it again", last.error);
  if (last.state == State::kDone) log::Info("done");
  return last;
}

void PairRunner::StopAll() {
  const std::vector<Berth*> all = Chosen({});
  net::Loop loop;
  InParallel(
      loop, all.size(),
      [&](net::Loop& lane, size_t i) {
        const std::shared_ptr<Running> running = all[i]->running.Get();
        if (!running) return;
        running->worker->loop().RequestStop();
        while (!running->ended) lane.Sleep(Millis(2)).Ignore();
        all[i]->running.Set(nullptr);
      },
      net::FanOut::kMostLanes);
}

Report PairRunner::report(const std::vector<std::string>& only) const {
  std::vector<Report> pairs;
  for (const Berth* berth : Chosen(only)) pairs.push_back(berth->report());
  Report whole = SumUpPairs(std::move(pairs));
  const std::lock_guard lock(mutex_);
  whole.warnings = warnings_;
  return whole;
}

ControlReply PairRunner::Answer(net::Loop& loop, const control::Request& request,
                                const control::Channel& client) {
  using enum control::Command;
  if (!request.pair.empty()) {
    for (Berth* berth : Chosen({})) {
      if (berth->name == request.pair) return AnswerOne(loop, *berth, request, client);
    }
    return ControlReply::From(Error(Code::kUsage, "there is no pair {}", Quote(request.pair)));
  }
  if (request.command != kStatus && request.command != kWait && request.command != kLimit)
    return ControlReply::From(Error(Code::kUsage, "this keyferry runs pairs, so name one"));
  const std::vector<Berth*> chosen =
      request.command == kStatus ? std::vector<Berth*>() : Chosen(request.only);
  const SteadyTime give_up = SteadyNow() + request.timeout;
  std::vector<Status> outcomes(chosen.size());
  InParallel(loop, chosen.size(), [&](net::Loop& lane, size_t i) {
    control::Request own = request;
    own.timeout = std::max(Until(give_up), Millis(0));
    const ControlReply reply = AnswerOne(lane, *chosen[i], own, client);
    const State state = chosen[i]->report().state;
    if (state != State::kDone && state != State::kFailed)
      outcomes[i] = reply.status().In(chosen[i]->name);
  });
  const auto failure = std::ranges::find_if_not(outcomes, &Status::ok);
  ControlReply reply = ControlReply::From(failure != outcomes.end() ? *failure : Status());
  reply.report = report(request.only);
  return reply;
}

ControlReply PairRunner::AnswerOne(net::Loop& loop, Berth& berth, const control::Request& request,
                                   const control::Channel& client) {
  const bool waits = request.command == control::Command::kWait;
  const SteadyTime give_up = SteadyNow() + (waits ? request.timeout : request.cutover.timeout);
  for (;;) {
    const bool to_start = berth.waits;
    const std::shared_ptr<Running> running = berth.running.Get();
    if (running && !running->ended && running->migration.Get()) {
      const net::Crew::Membership member(&running->crew);
      if (request.command != control::Command::kStatus) net::Crew::RouseCurrent();
      return running->migration.Get()->Answer(loop, request, client);
    }
    if ((!to_start && (!running || running->ended)) || request.command == control::Command::kStatus)
      return AnswerFor(berth.last.Get(), berth.dir, request);
    if (SteadyNow() >= give_up)
      return ControlReply::From(Error(Code::kTimeout, "it has not started yet"));
    if (const Status slept = loop.Sleep(kWhileStarting); !slept.ok())
      return ControlReply::From(slept);
  }
}

}  // namespace keyferry::cli
