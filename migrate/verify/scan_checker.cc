#include <map>

#include "migrate/shards/barrier.h"
#include "migrate/verify/checker.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kCatchUpPatience = std::chrono::seconds(30);

class ScanChecker final : public Checker {
 public:
  ScanChecker(net::Loop& loop, Shared& shared, Shards& shards, Sides& sides,
              const config::VerifyOptions& options, Found found)
      : loop_(loop), shared_(shared), shards_(shards), looking_(options), found_(std::move(found)) {
    // Only the replay may write, or a repair could undo a newer value.
    looking_.repair = false;
    plain_ = MakePlainChecker(sides, shared.folder.files(), looking_,
                              [this](Db db, const std::string& key, const Mismatch& how, bool) {
                                suspects_[db].insert_or_assign(key, how);
                              });
    exact_ =
        MakeExactChecker(loop, sides, shards, options.repair ? Purpose::kRepair : Purpose::kVerify,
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
    KF_TRY(ReachSource(loop_, shared_, shards_, Upstream::kSource, SteadyNow() + kCatchUpPatience));
    for (const auto& [db, mismatches] : suspects_) {
      KeyList list{db};
      for (const auto& [key, mismatch] : mismatches) list.keys.push_back(key);
      KF_TRY(exact_->Check(source_, std::move(list)));
    }
    suspects_.clear();
    return {};
  }

  net::Loop& loop_;
  Shared& shared_;
  Shards& shards_;
  config::VerifyOptions looking_;
  Found found_;
  size_t source_ = 0;
  std::map<Db, std::map<std::string, Mismatch>> suspects_;
  std::unique_ptr<Checker> plain_;
  std::unique_ptr<Checker> exact_;
};

}  // namespace

std::unique_ptr<Checker> MakeScanChecker(net::Loop& loop, Shared& shared, Shards& shards,
                                         Sides& sides, const config::VerifyOptions& options,
                                         Checker::Found found) {
  return std::make_unique<ScanChecker>(loop, shared, shards, sides, options, std::move(found));
}

}  // namespace keyferry::migrate
