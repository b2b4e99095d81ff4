#include <map>

#include "migrate/reconcile/catch_up.h"
#include "migrate/reconcile/checker.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kScanCatchUpTimeout = std::chrono::seconds(30);

class ScanChecker final : public Checker {
 public:
  ScanChecker(Deployments& sides, Shards& shards, io::FileSystem& files,
              const config::VerifyOptions& options, Found found)
      : loop_(sides.target().loop()), shards_(shards), looking_(options), found_(std::move(found)) {
    // Only the replay may write, or a repair could undo a newer value.
    looking_.repair = false;
    plain_ = MakePlainChecker(sides, files, looking_,
                              [this](Db db, const std::string& key, const Mismatch& how, bool) {
                                suspects_[db].insert_or_assign(key, how);
                              });
    exact_ =
        MakeExactChecker(sides, shards, options.repair ? Purpose::kRepair : Purpose::kVerify,
                         [this](Db db, const std::string& key, const Mismatch&, bool repaired) {
                           found_(db, key, suspects_.at(db).at(key), repaired);
                         });
  }

  Status Check(size_t source, KeyList list) override {
    if (source != source_) KF_TRY(Finish());
    source_ = source;
    KF_TRY(plain_->Check(source, std::move(list)));
    return Confirm();
  }

  Status Finish() override {
    KF_TRY(plain_->Finish());
    return Confirm();
  }

 private:
  Status Confirm() {
    if (suspects_.empty()) return {};
    KF_TRY(ReachSource(loop_, shards_, Upstream::kSource, SteadyNow() + kScanCatchUpTimeout));
    for (const auto& [db, mismatches] : suspects_) {
      KeyList list{db};
      for (const auto& [key, mismatch] : mismatches) list.keys.push_back(key);
      KF_TRY(exact_->Check(source_, std::move(list)));
    }
    suspects_.clear();
    return {};
  }

  net::Loop& loop_;

  Shards& shards_;
  config::VerifyOptions looking_;
  Found found_;
  size_t source_ = 0;
  std::map<Db, std::map<std::string, Mismatch>> suspects_;
  std::unique_ptr<Checker> plain_;
  std::unique_ptr<Checker> exact_;
};

}  // namespace

std::unique_ptr<Checker> MakeScanChecker(Deployments& sides, Shards& shards, io::FileSystem& files,
                                         const config::VerifyOptions& options,
                                         Checker::Found found) {
  return std::make_unique<ScanChecker>(sides, shards, files, options, std::move(found));
}

}  // namespace keyferry::migrate
