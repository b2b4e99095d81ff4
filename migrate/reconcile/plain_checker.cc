#include <algorithm>
#include <map>

#include "core/base/text.h"
#include "core/keys/write_pipeline.h"
#include "core/net/retry.h"
#include "migrate/reconcile/checker.h"
#include "migrate/reconcile/string_precheck.h"
#include "migrate/report/verify_findings.h"

namespace keyferry::migrate {
namespace {

constexpr size_t kMaxSuspects = 20000;
constexpr size_t kSuspectsPerRead = 256;
constexpr auto kWhole = KeyReader::Parts::kValueAndDeadline;

struct Suspect {
  size_t source;
  Db db;
  std::string key;
  bool large;
  KeyDigest on_source;
  std::optional<Mismatch> mismatch;
  bool changed = false;  // On the source, from one round to another.
};

class PlainChecker final : public Checker {
 public:
  PlainChecker(Deployments& sides, io::FileSystem& files, const config::VerifyOptions& options,
               Found found)
      : sides_(sides), files_(files), options_(options), found_(std::move(found)) {}

  Status Check(size_t source, KeyList list) override {
    const Db db = list.db;
    KF_TRY(precheck_.RemoveEqual(sides_.source(source), sides_.target(),
                                 sides_.selection().Mapped(db), list));
    KF_ASSIGN(SizedKeys portions, SplitBySize(sides_.source(source), std::move(list)));
    for (const KeyList& portion : portions.small) {
      KF_TRY(ReadBoth(
          source, portion, [&](size_t i, const KeyState& ours, const KeyState& theirs) -> Status {
            KF_ASSIGN(auto mismatch,
                      Compare(ours, theirs, ToleranceFor(sides_.target(), options_.ttl_tolerance)));
            if (!mismatch) return {};
            KF_ASSIGN(const KeyDigest digest, DigestOf(ours, ours.time));
            suspects_.push_back({source, db, portion.keys[i], false, digest, std::move(mismatch)});
            return {};
          }));
    }
    for (auto& [key, bytes] : portions.large) {
      Suspect suspect{source, db, std::move(key), true};
      KF_TRY(LookAtLarge(suspect));
      suspect.changed = suspect.mismatch && suspect.mismatch->kind == Difference::Kind::kUnsettled;
      if (suspect.mismatch) suspects_.push_back(std::move(suspect));
    }
    return suspects_.size() < kMaxSuspects ? Status() : Finish();
  }

  Status Finish() override {
    net::Backoff pauses(Millis(50), Millis(1000));
    for (int round = 0; round < options_.rechecks && !suspects_.empty(); ++round) {
      KF_TRY(sides_.target().loop().Sleep(pauses.Next()));
      KF_TRY(LookAgain());
      std::erase_if(suspects_, [](const Suspect& suspect) { return !suspect.mismatch; });
    }
    for (const Suspect& suspect : std::exchange(suspects_, {})) {
      if (suspect.changed) {
        found_(suspect.db, suspect.key,
               {Difference::Kind::kUnsettled, "it kept changing on the source"}, false);
        continue;
      }
      if (options_.repair) KF_TRY(Repair(suspect));
      found_(suspect.db, suspect.key, *suspect.mismatch, options_.repair);
    }
    return {};
  }

 private:
  using PairVisitor = std::function<Status(size_t, const KeyState& ours, const KeyState& theirs)>;

  Status ReadBoth(size_t source, const KeyList& list, const PairVisitor& visit) {
    KeyReader ours(sides_.source(source));
    KeyReader theirs(sides_.target());
    ours.SpoolIn(files_, io::TemporaryDir());
    theirs.SpoolIn(files_, io::TemporaryDir());
    KF_TRY(ours.Read(list, kWhole));
    KF_TRY(theirs.Read({sides_.selection().Mapped(list.db), list.keys}, kWhole));
    for (size_t i = 0; i < list.keys.size(); ++i) KF_TRY(visit(i, ours.state(i), theirs.state(i)));
    return {};
  }

  // With no migration running, the key is simply copied.
  Status Repair(const Suspect& suspect) {
    RedisClient& target = sides_.target();
    if (!capabilities_) {
      KF_ASSIGN(capabilities_, Capabilities::Of(target));
    }
    KeyReader reader(sides_.source(suspect.source));
    reader.SpoolIn(files_, io::TemporaryDir());
    KF_TRY(reader.Read({suspect.db, {suspect.key}}, kWhole));
    RealDeadlines deadlines;
    KeyWriter writer(
        *capabilities_, deadlines,
        [&](Db, std::string_view name) {
          return Result(ScratchNameFor(target.Route(name), fmt::format("verify{:x}", RandomId())));
        },
        [](const std::string& what) { return Status(Code::kFailed, what); });
    WritePipeline writes(target, sides_.selection());
    KF_TRY(writes.Use(suspect.db));
    KF_TRY(writer.Write(writes, suspect.db, suspect.key, reader.state(0)));
    return writes.Flush();
  }

  Status LookAgain() {
    std::map<std::pair<size_t, Db>, std::vector<Suspect*>> groups;
    for (Suspect& suspect : suspects_) {
      if (suspect.large) {
        KF_TRY(LookAtLarge(suspect));
        continue;
      }
      auto& group = groups[{suspect.source, suspect.db}];
      group.push_back(&suspect);
      if (group.size() == kSuspectsPerRead) KF_TRY(LookAtSmall(std::exchange(group, {})));
    }
    for (const auto& [where, group] : groups) KF_TRY(LookAtSmall(group));
    return {};
  }

  Status LookAtSmall(const std::vector<Suspect*>& group) {
    if (group.empty()) return {};
    KeyList list{group.front()->db};
    for (const Suspect* suspect : group) list.keys.push_back(suspect->key);
    return ReadBoth(group.front()->source, list,
                    [&](size_t i, const KeyState& ours, const KeyState& theirs) -> Status {
                      KF_ASSIGN(const KeyDigest on_source, DigestOf(ours, ours.time));
                      KF_ASSIGN(const KeyDigest on_target, DigestOf(theirs, ours.time));
                      Judge(*group[i], on_source, on_target, ours.time);
                      return {};
                    });
  }

  Status LookAtLarge(Suspect& suspect) {
    RedisClient& source = sides_.source(suspect.source);
    KF_ASSIGN(const WallTime now, source.AnyMaster().Time());
    const auto ours = DigestInPieces(source, suspect.db, suspect.key, now);
    const auto theirs =
        DigestInPieces(sides_.target(), sides_.selection().Mapped(suspect.db), suspect.key, now);
    if (ours.status().Is(Code::kRetry) || theirs.status().Is(Code::kRetry)) {
      suspect.changed = true;
      suspect.mismatch = Mismatch{Difference::Kind::kUnsettled};
      return {};
    }
    KF_TRY(ours);
    KF_TRY(theirs);
    Judge(suspect, *ours, *theirs, now);
    return {};
  }

  void Judge(Suspect& suspect, const KeyDigest& ours, const KeyDigest& theirs, WallTime now) const {
    suspect.changed |= ours != suspect.on_source;
    suspect.on_source = ours;
    suspect.mismatch =
        Compare(ours, theirs, now, ToleranceFor(sides_.target(), options_.ttl_tolerance));
  }

  Deployments& sides_;
  io::FileSystem& files_;
  const config::VerifyOptions& options_;
  Found found_;
  StringPrecheck precheck_;
  std::vector<Suspect> suspects_;
  std::optional<Capabilities> capabilities_;
};

}  // namespace

std::unique_ptr<Checker> MakePlainChecker(Deployments& sides, io::FileSystem& files,
                                          const config::VerifyOptions& options,
                                          Checker::Found found) {
  return std::make_unique<PlainChecker>(sides, files, options, std::move(found));
}

}  // namespace keyferry::migrate
