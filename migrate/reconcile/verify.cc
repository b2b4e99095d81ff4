#include "migrate/reconcile/verify.h"

#include <array>
#include <unordered_set>

#include "migrate/apply/checkpoint_store.h"
#include "migrate/apply/claims/rivals.h"
#include "migrate/reconcile/checker.h"
#include "migrate/reconcile/key_counts.h"
#include "migrate/reconcile/key_walk.h"
#include "migrate/report/wording.h"

namespace keyferry::migrate {
namespace {

// A scan can bring a key twice. Beyond this many differences, it may be counted twice.
constexpr size_t kRemembered = 250000;
constexpr Millis kCountTimeout = std::chrono::seconds(5);
constexpr int kExactCountAttempts = 5;

class Verifier {
 public:
  Verifier(net::Loop& loop, Journal& journal, Shards* shards, Deployments& sides,
           const config::VerifyOptions& options, const VerifyObserver& observer)
      : loop_(loop),
        journal_(journal),
        shards_(shards),
        sides_(sides),
        options_(options),
        observer_(observer) {}

  Result<Findings> Run() {
    findings_.exact = shards_ != nullptr && !Scans();
    if (options_.repair && shards_ == nullptr) KF_TRY(RefuseIfMigrating());
    if (shards_ != nullptr) KF_TRY(NoticeOtherCheckpoints(journal_, sides_.target()));
    KF_ASSIGN(KeyCounts key_counts, CountRoughly());
    for (const auto& [db, counts] : key_counts.databases) {
      if (counts.source == 0) unfed_dbs_.insert(db);
    }
    total_ = key_counts.total().source + key_counts.total().target;
    if (options_.mode != config::VerifyMode::kCounts) KF_TRY(CompareKeys());
    KF_ASSIGN(key_counts, CountSelected());
    if (sides_.target().proxy()) {
      findings_.not_compared +=
          "a proxy cannot list or count its keys, so extra ones were not looked for, and deadlines "
          "were compared to within a second";
      key_counts = {};
    }
    findings_.databases = key_counts.databases;
    if (Scans() && !counted_at_once_) {
      // Such counts prove nothing, which matters only where they are all there is.
      if (options_.mode == config::VerifyMode::kCounts) {
        findings_.unsettled = key_counts.missing() + key_counts.surplus();
      }
    } else if (options_.mode != config::VerifyMode::kFull && findings_.repaired == 0) {
      findings_.missing = std::max(findings_.missing, key_counts.missing());
      findings_.extra = std::max(findings_.extra, OurSurplus(key_counts));
    } else if (counted_at_once_ && findings_.repaired == 0) {
      // They went after they were compared.
      findings_.missing = std::max(findings_.missing, key_counts.missing());
    }
    if (options_.mode == config::VerifyMode::kCounts) {
      findings_.not_compared =
          "only keys were counted: names, types, values and deadlines were not compared";
    }
    findings_.equal = findings_.missing + findings_.extra + findings_.value + findings_.ttl +
                          findings_.unsettled ==
                      0;
    AddRemarks(key_counts);
    return findings_;
  }

 private:
  [[nodiscard]] bool Scans() const { return shards_ != nullptr && shards_->scans(); }

  // As far as counts can show that the keys are ours.
  [[nodiscard]] uint64_t OurSurplus(const KeyCounts& key_counts) const {
    uint64_t surplus = 0;
    for (const auto& [db, counts] : key_counts.databases) {
      if (shards_ != nullptr && !journal_.ownership.HasOnlyOursIn(db)) continue;
      surplus += counts.target - std::min(counts.source, counts.target);
    }
    return surplus;
  }

  void AddRemarks(const KeyCounts& key_counts) {
    std::vector<std::string>& remarks = findings_.remarks;
    const bool full = options_.mode == config::VerifyMode::kFull;
    if (!full)
      findings_.others = std::max(findings_.others, key_counts.surplus() - OurSurplus(key_counts));
    if (findings_.others > 0) {
      remarks.push_back(
          fmt::format("The target also holds {} that this migration has not written. Such keys are "
                      "no difference, and are never deleted.",
                      KeysInWords(findings_.others)));
    }
    if (spared_ > 0) {
      remarks.push_back(
          fmt::format("The repair has left {} in databases that the source does not use, since "
                      "they may be someone else's.",
                      KeysInWords(spared_)));
    }
    const uint64_t explained = findings_.others + findings_.missing + findings_.extra;
    if (key_counts.missing() + key_counts.surplus() >
        explained - std::min(explained, counts_mended_)) {
      remarks.emplace_back(
          counted_at_once_
              ? "The counts differ by keys that have expired but are not deleted yet, or that "
                "someone wrote to the target after it was compared."
              : "The counts differ because the two sides were counted at different moments, and "
                "because a count includes keys that have expired but are not deleted yet.");
    }
    if (full && findings_.compared < key_counts.total().source) {
      remarks.push_back(
          fmt::format("The source counts {} more than were compared. Those had expired, or were "
                      "created after the comparison had passed their place.",
                      KeysInWords(key_counts.total().source - findings_.compared)));
    }
  }

  std::unique_ptr<Checker> MakeChecker(Deployments& sides, const Checker::Found& found) const {
    io::FileSystem& files = journal_.folder.files();
    if (shards_ == nullptr) return MakePlainChecker(sides, files, options_, found);
    if (Scans()) return MakeScanChecker(sides, *shards_, files, options_, found);
    return MakeExactChecker(sides, *shards_, options_.repair ? Purpose::kRepair : Purpose::kVerify,
                            found);
  }

  // A replay that is behind, or that is resumed, would apply its writes again on top of the repair.
  Status RefuseIfMigrating() {
    RedisClient& target = sides_.target();
    if (!WritersOf(target.AnyMaster()).empty()) {
      return Error(
          Code::kFailed,
          "a migration is writing to {}; repair through it, with `keyferry verify --repair "
          "--dir FOLDER`",
          target.name());
    }
    KF_ASSIGN(const auto claims, ReadClaims(target.AnyMaster()));
    if (claims && !claims->empty()) {
      return Error(Code::kFailed,
                   "a running migration uses {}, perhaps as its source; check the order of the "
                   "addresses, and repair through that migration",
                   target.name());
    }
    KF_ASSIGN(const auto stopped, MigrationsOn(target));
    if (stopped.empty()) return {};
    return Error(Code::kFailed,
                 "a stopped migration has its checkpoint on {}; start it again and repair through "
                 "it, or give it up with `keyferry release`",
                 target.name());
  }

  Status CompareKeys() {
    KeyWalk::Plan plan{
        .make_checker = std::bind_front(&Verifier::MakeChecker, this),
        .found =
            [this](Db db, const std::string& key, const Mismatch& how, bool repaired) {
              Record({db, key, how.kind, how.detail, repaired}, how.drift);
            },
        .on_keys = std::bind_front(&Verifier::CountAndPace, this)};
    // The rate limit is kept in steps of a tenth of a second.
    if (options_.keys_per_second) plan.step = std::max<uint64_t>(*options_.keys_per_second / 10, 1);
    const bool samples = options_.mode == config::VerifyMode::kSample;
    if (samples) {
      plan.limits.sample = options_.sample_keys;
      total_ = std::min(total_, 2 * options_.sample_keys);
    }
    KeyWalk walk(sides_, std::move(plan));
    KF_TRY(walk.CheckSources());
    if (samples) {
      findings_.not_compared = fmt::format(
          "only a sample of {} keys was compared; the other keys were not", findings_.compared);
    } else if (CountsRuleOutExtras()) {
      return {};
    }
    KF_ASSIGN((shards_ != nullptr ? findings_.others : spared_),
              walk.CheckTarget({&journal_, shards_, Ownership::Cause::kOperator,
                                options_.repair ? unfed_dbs_ : std::set<Db>()}));
    return {};
  }

  // If the target has every key of the source, and no more keys at one offset, it has no others.
  bool CountsRuleOutExtras() {
    if (shards_ == nullptr || findings_.missing > 0 || Scans()) return false;
    const auto key_counts =
        ReplayBarrier(loop_, *shards_).Count(journal_, sides_.target(), kCountTimeout);
    return key_counts.ok() && key_counts->comparable() &&
           key_counts->missing() + key_counts->surplus() == 0;
  }

  SteadyTime CountAndPace(size_t keys, bool of_source) {
    findings_.compared += of_source ? keys : 0;
    done_ += keys;
    if (observer_.on_progress) observer_.on_progress(done_, std::max(done_, total_));
    return options_.keys_per_second ? started_ + Millis(done_ * 1000 / *options_.keys_per_second)
                                    : started_;
  }

  void Record(const Difference& difference, std::optional<Millis> drift) {
    const size_t hash = std::hash<std::string>()(QualifiedName(difference.db, difference.key));
    if (reported_.contains(hash)) return;
    if (reported_.size() < kRemembered) reported_.insert(hash);
    const std::array counts = {&findings_.missing, &findings_.extra, &findings_.value,
                               &findings_.ttl, &findings_.unsettled};
    ++*counts.at(static_cast<size_t>(difference.kind));
    findings_.repaired += difference.repaired ? 1 : 0;
    const bool of_count = difference.kind == Difference::Kind::kMissing ||
                          difference.kind == Difference::Kind::kExtra;
    counts_mended_ += difference.repaired && of_count ? 1 : 0;
    if (drift && std::chrono::abs(*drift) >
                     std::chrono::abs(findings_.worst_ttl_drift.value_or(Millis(0)))) {
      findings_.worst_ttl_drift = drift;
    }
    if (observer_.on_difference) observer_.on_difference(difference);
  }

  // From each server's own counts, one after another.
  Result<KeyCounts> CountRoughly() {
    KeyCounts key_counts;
    for (size_t i = 0; i < sides_.source_count(); ++i) {
      KF_ASSIGN(const auto counts, CountKeys(sides_.source(i)));
      for (const auto& [db, count] : counts) {
        if (const auto mapped = journal_.selection.TargetDb(db))
          key_counts.databases[*mapped].source += count;
      }
    }
    KF_ASSIGN(const auto counts, CountKeys(sides_.target()));
    for (const auto& [db, count] : counts) {
      if (!journal_.selection.SourceDbs(db).empty()) key_counts.databases[db].target = count;
    }
    return key_counts;
  }

  Result<KeyCounts> CountSelected() {
    KeyCounts key_counts;
    if (journal_.selection.filters_keys()) {
      KF_TRY(sides_.WalkSources({}, [&](size_t, KeyList& list) {
        key_counts.databases[journal_.selection.Mapped(list.db)].source += list.keys.size();
        return Status();
      }));
      KF_TRY(sides_.WalkTarget({}, [&](KeyList& list) {
        key_counts.databases[list.db].target += list.keys.size();
        return Status();
      }));
      return key_counts;
    }
    for (int attempt = 0; shards_ != nullptr && attempt < kExactCountAttempts; ++attempt) {
      auto exact = ReplayBarrier(loop_, *shards_).Count(journal_, sides_.target(), kCountTimeout);
      counted_at_once_ = exact.ok() && exact->comparable();
      if (counted_at_once_) return exact;
      KF_TRY(loop_.Sleep(Millis(50)));
    }
    // The two sides are not counted at the same moment, so a difference may be a passing one.
    for (int round = 0;; ++round) {
      KF_ASSIGN(key_counts, CountRoughly());
      if (key_counts.missing() + key_counts.surplus() == 0 || round >= options_.rechecks)
        return key_counts;
      KF_TRY(loop_.Sleep(Millis(50)));
    }
  }

  net::Loop& loop_;
  Journal& journal_;
  Shards* shards_;
  Deployments& sides_;
  const config::VerifyOptions& options_;
  const VerifyObserver& observer_;
  Findings findings_;
  bool counted_at_once_ = false;
  std::set<Db> unfed_dbs_;  // The target's, to which no key of a source would go.
  uint64_t spared_ = 0;
  uint64_t counts_mended_ = 0;  // Repairs that brought a key, or deleted one.
  std::unordered_set<size_t> reported_;
  const SteadyTime started_ = SteadyNow();
  uint64_t done_ = 0;
  uint64_t total_ = 0;
};

}  // namespace

Result<Findings> RunVerify(net::Loop& loop, Journal& journal, const Endpoints& endpoints,
                           Shards* shards, const config::VerifyOptions& options,
                           const VerifyObserver& observer) {
  KF_ASSIGN(Deployments sides, Deployments::Connect(loop, endpoints, journal.selection));
  return Verifier(loop, journal, shards, sides, options, observer).Run();
}

Result<Findings> VerifyAddresses(net::Loop& loop, const config::Options& options,
                                 const VerifyObserver& observer) {
  Journal journal(io::RealFileSystem(), options);
  return RunVerify(loop, journal, Endpoints(options, journal.folder), nullptr, options.verify,
                   observer);
}

}  // namespace keyferry::migrate
