#include "migrate/verify/verify.h"

#include <array>
#include <unordered_set>

#include "migrate/outcome/wording.h"
#include "migrate/replay/bookmark.h"
#include "migrate/shards/census.h"
#include "migrate/verify/checker.h"
#include "migrate/verify/strays.h"

namespace keyferry::migrate {
namespace {

// A scan can bring a key twice. Beyond this many differences, it may be counted twice.
constexpr size_t kRemembered = 250000;
constexpr Millis kCensusPatience = std::chrono::seconds(5);
constexpr int kCensusAttempts = 5;

class Verifier {
 public:
  Verifier(net::Loop& loop, Shared& shared, Shards* shards, Sides& sides,
           const config::VerifyOptions& options, const VerifyObserver& observer)
      : loop_(loop),
        shared_(shared),
        shards_(shards),
        sides_(sides),
        options_(options),
        observer_(observer) {}

  Result<Findings> Run() {
    findings_.exact = shards_ != nullptr && !Scans();
    if (options_.repair && shards_ == nullptr) KF_TRY(RefuseIfMigrating());
    if (shards_ != nullptr) KF_TRY(shared_.NoticeOtherCheckpoints(sides_.target()));
    KF_ASSIGN(Census census, CountRoughly());
    for (const auto& [db, counts] : census.databases) {
      if (counts.source == 0) unfed_dbs_.insert(db);
    }
    total_ = census.total().source + census.total().target;
    if (options_.mode != config::VerifyMode::kCounts) KF_TRY(CompareKeys());
    KF_ASSIGN(census, CountSelected());
    if (sides_.target().proxy()) {
      findings_.not_compared +=
          "a proxy cannot list or count its keys, so extra ones were not looked for, and deadlines "
          "were compared to within a second";
      census = {};
    }
    findings_.databases = census.databases;
    if (Scans() && !counted_at_once_) {
      // Such counts prove nothing, which matters only where they are all there is.
      if (options_.mode == config::VerifyMode::kCounts) {
        findings_.unsettled = census.missing() + census.surplus();
      }
    } else if (options_.mode != config::VerifyMode::kFull && findings_.repaired == 0) {
      findings_.missing = std::max(findings_.missing, census.missing());
      findings_.extra = std::max(findings_.extra, OurSurplus(census));
    } else if (counted_at_once_ && findings_.repaired == 0) {
      // They went after they were compared.
      findings_.missing = std::max(findings_.missing, census.missing());
    }
    if (options_.mode == config::VerifyMode::kCounts) {
      findings_.not_compared =
          "only keys were counted: names, types, values and deadlines were not compared";
    }
    findings_.equal = findings_.missing + findings_.extra + findings_.value + findings_.ttl +
                          findings_.unsettled ==
                      0;
    AddRemarks(census);
    return findings_;
  }

 private:
  [[nodiscard]] bool Scans() const {
    return shards_ != nullptr && shared_.options.link.mode == config::Mode::kScan;
  }

  // As far as counts can show that the keys are ours.
  [[nodiscard]] uint64_t OurSurplus(const Census& census) const {
    uint64_t surplus = 0;
    for (const auto& [db, counts] : census.databases) {
      if (shards_ != nullptr && !shared_.ownership.HasOnlyOursIn(db)) continue;
      surplus += counts.target - std::min(counts.source, counts.target);
    }
    return surplus;
  }

  void AddRemarks(const Census& census) {
    std::vector<std::string>& remarks = findings_.remarks;
    const bool full = options_.mode == config::VerifyMode::kFull;
    if (!full) findings_.others = std::max(findings_.others, census.surplus() - OurSurplus(census));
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
    if (census.missing() + census.surplus() > explained - std::min(explained, findings_.repaired)) {
      remarks.emplace_back(
          counted_at_once_
              ? "The counts differ by keys that have expired but are not deleted yet, or that "
                "someone wrote to the target after it was compared."
              : "The counts differ because the two sides were counted at different moments, and "
                "because a count includes keys that have expired but are not deleted yet.");
    }
    if (full && findings_.compared < census.total().source) {
      remarks.push_back(
          fmt::format("The source counts {} more than were compared. Those had expired, or were "
                      "created after the comparison had passed their place.",
                      KeysInWords(census.total().source - findings_.compared)));
    }
  }

  std::unique_ptr<Checker> MakeChecker(const Checker::Found& found) {
    if (shards_ == nullptr)
      return MakePlainChecker(sides_, shared_.folder.files(), options_, found);
    if (Scans()) return MakeScanChecker(loop_, shared_, *shards_, sides_, options_, found);
    return MakeExactChecker(loop_, sides_, *shards_,
                            options_.repair ? Purpose::kRepair : Purpose::kVerify, found);
  }

  // A replay that is behind, or that is resumed, would apply its writes again on top of the repair.
  Status RefuseIfMigrating() {
    Servers& target = sides_.target();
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
    const auto found = [this](Db db, const std::string& key, const Mismatch& mismatch,
                              bool repaired) {
      Record({db, key, mismatch.kind, mismatch.detail, repaired}, mismatch.drift);
    };
    const auto checker = MakeChecker(found);
    WalkLimits limits;
    if (options_.mode == config::VerifyMode::kSample) {
      limits.sample = options_.sample_keys;
      total_ = std::min(total_, 2 * options_.sample_keys);
    }
    KF_TRY(sides_.WalkSources(limits, [&](size_t source, KeyList& list) {
      findings_.compared += list.keys.size();
      return Paced(list, [&](KeyList& part) { return checker->Check(source, std::move(part)); });
    }));
    if (!limits.sample && CountsRuleOutExtras()) return checker->Finish();
    KF_TRY(CheckStrays(limits, *checker));
    if (limits.sample) {
      findings_.not_compared = fmt::format(
          "only a sample of {} keys was compared; the other keys were not", findings_.compared);
    }
    return checker->Finish();
  }

  Status CheckStrays(const WalkLimits& limits, Checker& checker) {
    std::optional<StraySorter> sorter;
    if (shards_ != nullptr)
      sorter.emplace(loop_, shared_, *shards_, checker, Ownership::Cause::kOperator);
    KF_TRY(sides_.WalkTarget(limits, [&](KeyList& list) {
      return Paced(list, [&](KeyList& part) -> Status {
        const bool spare = options_.repair && unfed_dbs_.contains(part.db);
        KF_ASSIGN(KeyList strays, sides_.Strays(std::move(part)));
        if (sorter) return sorter->Add(std::move(strays));
        if (!spare) return strays.keys.empty() ? Status() : checker.Check(0, std::move(strays));
        spared_ += strays.keys.size();
        for (const std::string& key : strays.keys)
          Record({strays.db, key, Difference::Kind::kExtra, "only on the target"}, std::nullopt);
        return {};
      });
    }));
    if (!sorter) return {};
    KF_TRY(sorter->Finish());
    findings_.others = sorter->others();
    return {};
  }

  // If the target has every key of the source, and no more keys at one offset, it has no others.
  bool CountsRuleOutExtras() {
    if (shards_ == nullptr || findings_.missing > 0 || Scans()) return false;
    const auto census =
        Standstill(loop_, *shards_).Count(shared_, sides_.target(), kCensusPatience);
    return census.ok() && census->comparable() && census->missing() + census->surplus() == 0;
  }

  // Keeps to the rate limit, in steps of a tenth of a second.
  Status Paced(KeyList& list, const KeyListVisitor& visit) {
    const auto rate = options_.keys_per_second;
    const size_t step = rate ? std::max<uint64_t>(*rate / 10, 1) : list.keys.size();
    for (size_t first = 0; first < list.keys.size(); first += step) {
      const auto keys =
          std::span(list.keys).subspan(first, std::min(step, list.keys.size() - first));
      KeyList part{list.db, {std::move_iterator(keys.begin()), std::move_iterator(keys.end())}};
      KF_TRY(visit(part));
      done_ += keys.size();
      if (observer_.on_progress) observer_.on_progress(done_, std::max(done_, total_));
      KF_TRY(loop_.Sleep(rate ? Until(started_ + Millis(done_ * 1000 / *rate)) : Millis(0)));
    }
    return {};
  }

  void Record(const Difference& difference, std::optional<Millis> drift) {
    const size_t hash = std::hash<std::string>()(QualifiedName(difference.db, difference.key));
    if (reported_.contains(hash)) return;
    if (reported_.size() < kRemembered) reported_.insert(hash);
    const std::array counts = {&findings_.missing, &findings_.extra, &findings_.value,
                               &findings_.ttl, &findings_.unsettled};
    ++*counts.at(static_cast<size_t>(difference.kind));
    findings_.repaired += difference.repaired ? 1 : 0;
    if (drift && std::chrono::abs(*drift) >
                     std::chrono::abs(findings_.worst_ttl_drift.value_or(Millis(0)))) {
      findings_.worst_ttl_drift = drift;
    }
    if (observer_.on_difference) observer_.on_difference(difference);
  }

  // From each server's own counts, one after another.
  Result<Census> CountRoughly() {
    Census census;
    for (size_t i = 0; i < sides_.source_count(); ++i) {
      KF_ASSIGN(const auto counts, CountKeys(sides_.source(i)));
      for (const auto& [db, count] : counts) {
        if (const auto mapped = shared_.selection.TargetDb(db))
          census.databases[*mapped].source += count;
      }
    }
    KF_ASSIGN(const auto counts, CountKeys(sides_.target()));
    for (const auto& [db, count] : counts) {
      if (!shared_.selection.SourceDbs(db).empty()) census.databases[db].target = count;
    }
    return census;
  }

  Result<Census> CountSelected() {
    Census census;
    if (shared_.selection.filters_keys()) {
      KF_TRY(sides_.WalkSources({}, [&](size_t, KeyList& list) {
        census.databases[shared_.selection.Mapped(list.db)].source += list.keys.size();
        return Status();
      }));
      KF_TRY(sides_.WalkTarget({}, [&](KeyList& list) {
        census.databases[list.db].target += list.keys.size();
        return Status();
      }));
      return census;
    }
    for (int attempt = 0; shards_ != nullptr && attempt < kCensusAttempts; ++attempt) {
      auto exact = Standstill(loop_, *shards_).Count(shared_, sides_.target(), kCensusPatience);
      counted_at_once_ = exact.ok() && exact->comparable();
      if (counted_at_once_) return exact;
      KF_TRY(loop_.Sleep(Millis(50)));
    }
    // The two sides are not counted at the same moment, so a difference may be a passing one.
    for (int round = 0;; ++round) {
      KF_ASSIGN(census, CountRoughly());
      if (census.missing() + census.surplus() == 0 || round >= options_.rechecks) return census;
      KF_TRY(loop_.Sleep(Millis(50)));
    }
  }

  net::Loop& loop_;
  Shared& shared_;
  Shards* shards_;
  Sides& sides_;
  const config::VerifyOptions& options_;
  const VerifyObserver& observer_;
  Findings findings_;
  bool counted_at_once_ = false;
  std::set<Db> unfed_dbs_;  // The target's, to which no key of a source would go.
  uint64_t spared_ = 0;
  std::unordered_set<size_t> reported_;
  const SteadyTime started_ = SteadyNow();
  uint64_t done_ = 0;
  uint64_t total_ = 0;
};

}  // namespace

Result<Findings> RunVerify(net::Loop& loop, Shared& shared, Shards* shards,
                           const config::VerifyOptions& options, const VerifyObserver& observer) {
  KF_ASSIGN(Sides sides, Sides::Connect(loop, shared));
  return Verifier(loop, shared, shards, sides, options, observer).Run();
}

}  // namespace keyferry::migrate
