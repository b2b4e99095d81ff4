#include "migrate/job/dry_run.h"

#include <algorithm>

#include "core/base/text.h"
#include "core/client/sentinel.h"
#include "migrate/import/import.h"
#include "migrate/preflight/checks/applications.h"
#include "migrate/preflight/checks/permissions.h"
#include "migrate/preflight/checks/rules.h"
#include "migrate/preflight/preconditions.h"
#include "migrate/preflight/resumption.h"
#include "migrate/report/wording.h"

namespace keyferry::migrate::check {
namespace {

constexpr Millis kRateWindow = std::chrono::seconds(1);

bool IsAboutLogin(const Status& error) {
  return std::ranges::any_of(
      std::initializer_list<std::string_view>{"password", "login", "AUTH", "WRONGPASS"},
      [&](std::string_view word) { return error.message().find(word) != std::string::npos; });
}

std::string Describe(const config::Address& address, const RedisClient& servers) {
  if (servers.proxy()) return address.ToString() + " (a proxy)";
  if (servers.version() == resp::Version()) return address.ToString();
  const std::string shards =
      servers.cluster() ? fmt::format(", a cluster of {}", servers.masters().size()) : "";
  return fmt::format("{} ({}{})", address.ToString(), Printable(servers.info().product()), shards);
}

class DryRun {
 public:
  DryRun(net::Loop& loop, const config::Options& options)
      : loop_(loop), options_(options), journal_(io::RealFileSystem(), options), facts_{options} {}

  Result<Outcome> Run() {
    const config::Options& options = options_;
    outcome_.source = Printable(options.source->ToString());
    outcome_.target = options.target->ToString();
    const bool from_file = options.source->kind == config::Address::Kind::kFile;
    ReadFolder();
    for (const config::Address& source : endpoints_.sources) {
      if (!from_file) Reach(Side::kSource, source);
    }
    Reach(Side::kTarget, *options.target);
    if (outcome_.complete) GiveUpOn(from_file ? CheckFile() : CheckServers(), "the server");
    if (loop_.stopping()) return Error(Code::kStopped, "interrupted");
    std::ranges::stable_sort(outcome_.findings, std::greater(), &Finding::severity);
    return outcome_;
  }

 private:
  void Add(Severity severity, std::string topic, std::string_view message, std::string cure) {
    outcome_.findings.push_back({severity, std::move(topic), Printable(message), std::move(cure)});
  }

  void AddRefusal(std::string topic, const Status& refusal, std::string_view usual_cure) {
    if (!refusal.ok())
      outcome_.findings.push_back(ProblemFrom(std::move(topic), refusal, usual_cure));
  }

  void GiveUpOn(const Status& error, std::string_view role) {
    if (error.ok()) return;
    outcome_.complete = false;
    if (IsAboutLogin(error)) {
      Add(Severity::kProblem, "login", error.message(),
          fmt::format("give {}'s user and password, as in redis://USER:PASSWORD@HOST:PORT", role));
    } else if (error.Is(Code::kUsage)) {
      AddRefusal("reachability", error, "correct the address");
    } else {
      Add(Severity::kProblem, "reachability", error.message(),
          fmt::format("make sure that {} is up and ready at that address, that no firewall is in "
                      "the way, and that rediss:// is used if and only if it speaks TLS",
                      role));
    }
  }

  void ReadFolder() {
    const Status loaded = journal_.folder.Load();
    AddRefusal("folder", loaded.ok() ? CheckSameJob(options_, journal_, endpoints_) : loaded,
               "use another --dir");
    AddRefusal("folder", CheckNotCutOver(journal_), "use another --dir");
    resumes_ = journal_.folder.Get([&](const FolderRecord& record) {
      return record.stage == Stage::kRunning && record.HasTouchedTarget() &&
             record.target.address == outcome_.target;
    });
    if (!resumes_) return;
    Add(Severity::kNote, "folder",
        journal_.folder.dir() +
            " holds a migration to this target, so its keys and memory are not "
            "checked",
        "use another --dir to check a new migration");
  }

  void Reach(Side side, const config::Address& address) {
    const std::string role = side == Side::kSource ? "source" : "target";
    GiveUpOn(TryEachMaster(side, role, address), "the " + role);
  }

  Status TryEachMaster(Side side, const std::string& role, const config::Address& address) {
    KF_TRY(CheckReachable(loop_, role, address));
    const auto servers = side == Side::kTarget
                             ? endpoints_.ConnectTarget(loop_)
                             : RedisClient::Connect(loop_, {address}, {.role = role});
    if (servers.status().Is(Code::kUsage)) return servers.status();
    if (!servers.ok()) {
      // A permission may be what is missing.
      KF_ASSIGN(const config::Address located, LocateMaster(loop_, address));
      KF_TRY(CheckPermissions(loop_, side, located, options_, outcome_.findings));
      return servers.status();
    }
    std::vector<FindingList> found((*servers)->masters().size());
    Status tried = (*servers)->ForEachMaster([&](Node& master, size_t i) {
      return CheckPermissions(master.loop(), side, master.address(), options_, found[i]);
    });
    for (const FindingList& each : found)
      outcome_.findings.insert(outcome_.findings.end(), each.begin(), each.end());
    return tried;
  }

  // A check that fails for want of a permission adds nothing to the finding about that.
  Status Tolerate(std::string topic, const Status& status, std::string_view usual_cure) {
    if (status.temporary() || status.Is(Code::kStopped)) return status;
    if (status.message().find("NOPERM") == std::string::npos) {
      AddRefusal(std::move(topic), status, usual_cure);
    } else {
      Add(Severity::kNote, std::move(topic), "not checked: " + status.message(),
          "grant the permissions, and check again");
    }
    return {};
  }

  Status CheckExisting(RedisClient& target) {
    if (resumes_) return {};
    const config::Existing existing = options_.existing;
    KF_ASSIGN(const bool has_keys,
              CheckExistingKeys(options_.existing, journal_.selection, rivals_, target));
    if (!has_keys) return {};
    KF_ASSIGN(const uint64_t count, CountExistingKeys(journal_.selection, target));
    flushes_ = existing == config::Existing::kFlush;
    Add(Severity::kNote, "existing-data",
        fmt::format("{} holds {}, {}", target.name(), KeysInWords(count),
                    existing == config::Existing::kFlush
                        ? "which will all be deleted"
                        : "of which those that the source has too will be overwritten"),
        "leave out --existing if that is not meant");
    return {};
  }

  Status CheckTarget(RedisClient& target) {
    outcome_.target = Describe(*options_.target, target);
    KF_TRY(Tolerate("reachability", CheckLoaded(target), "let the target be asked for INFO"));
    KF_TRY(Survey(target, facts_.targets));
    if (target.proxy()) {
      Add(Severity::kNote, "proxy",
          target.name() +
              " is a proxy, so the servers behind it are not checked, and it takes no "
              "functions or deadlines on hash fields",
          "run check with each of those servers as TARGET");
    }
    JudgeTargetState(facts_, outcome_.findings);
    JudgeEviction(facts_, outcome_.findings);
    return Tolerate("existing-data", CheckExisting(target), "let the target be asked for INFO");
  }

  Status CheckRivals(Deployments& sides) {
    KF_TRY(Tolerate("rivals", CheckNoRival(sides, rivals_), "stop the other migration"));
    for (const std::string& side : rivals_.unchecked()) {
      Add(Severity::kNote, "rivals",
          "the " + side +
              " does not list its clients, so other migrations that use it are not seen there",
          "allow CLIENT LIST and CLIENT SETNAME, or make sure that there is none");
    }
    return {};
  }

  Status CheckFile() {
    KF_ASSIGN(const auto target, endpoints_.ConnectTarget(loop_));
    KF_TRY(rivals_.LookAtTargetAlone(*target));
    KF_TRY(CheckTarget(*target));
    return Tolerate("file", import::Rehearse(loop_, options_, io::TemporaryDir()),
                    "take a sound copy of the file");
  }

  Status CheckServers() {
    KF_ASSIGN(Deployments sides, Deployments::Connect(loop_, endpoints_, journal_.selection));
    outcome_.source.clear();
    for (size_t i = 0; i < sides.source_count(); ++i) {
      outcome_.source += (i > 0 ? ", " : "") + Describe(endpoints_.sources[i], sides.source(i));
      AddRefusal("versions", CheckReadable(options_, sides.source(i)), "leave out --from-replicas");
      KF_TRY(Survey(sides.source(i), facts_.sources));
    }
    // Before our other questions, which would count as what clients send.
    KF_TRY(loop_.Sleep(kRateWindow));
    for (size_t i = 0; i < sides.source_count(); ++i) {
      KF_TRY(MeasureWrites(sides.source(i), facts_.sources));
    }
    KF_TRY(CheckRivals(sides));
    KF_TRY(CheckTarget(sides.target()));
    for (size_t i = 0; flushes_ && i < sides.source_count(); ++i) {
      KF_TRY(Tolerate("existing-data", CheckSourceIsNoHalfCopy(rivals_, sides.source(i)),
                      "check the order of the addresses"));
    }
    KF_TRY(Tolerate("same-server", CheckApart(sides), "give addresses of independent servers"));
    const Result<Capabilities> capabilities = Capabilities::Of(sides.target());
    KF_TRY(Tolerate("versions", capabilities.status(), "take a newer target, which answers INFO"));
    if (capabilities.ok()) {
      KF_TRY(Tolerate("databases", CheckFit(sides, *capabilities), "choose with --db-map"));
    }
    if (!resumes_) JudgeMemory(facts_, outcome_.findings);
    for (const auto judge :
         {JudgeVersions, JudgeModules, JudgeScanning, JudgeBuffers, JudgeClocks, JudgeDisk}) {
      judge(facts_, outcome_.findings);
    }
    outcome_.plan = MakePlan(facts_);
    return NoteForTheSwitch(sides);
  }

  // None of this stands in the way of the copy.
  Status NoteForTheSwitch(Deployments& sides) {
    FindingList found;
    for (size_t i = 0; i < sides.source_count(); ++i) {
      KF_TRY(CompareForApplications(sides.source(i), sides.target(), found));
      if (!sides.target().cluster() || sides.target().proxy() || sides.source(i).cluster())
        continue;
      found.push_back({Severity::kNote, "switch-slots",
                       "a cluster refuses commands, transactions and scripts whose keys are in "
                       "different slots, and has only database 0",
                       "run `keyferry switch --dry-run` once the migration has seen the usual "
                       "traffic, which counts those"});
    }
    for (Finding& finding : found) {
      if (finding.severity == Severity::kProblem) finding.message += ", which refuses a switch";
      finding.severity = Severity::kNote;
      outcome_.findings.push_back(std::move(finding));
    }
    return {};
  }

  net::Loop& loop_;
  const config::Options& options_;
  Journal journal_;
  Endpoints endpoints_{options_, journal_.folder};
  Rivals rivals_{journal_, options_.selection};
  Facts facts_;
  Outcome outcome_;
  bool resumes_ = false;
  bool flushes_ = false;
};

}  // namespace

Result<Outcome> Check(net::Loop& loop, const config::Options& options) {
  return DryRun(loop, options).Run();
}

}  // namespace keyferry::migrate::check
