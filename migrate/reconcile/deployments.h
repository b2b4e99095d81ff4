// Walking the selected keys of both sides.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <vector>

#include "core/keys/key_scan.h"
#include "core/keys/selection.h"
#include "migrate/apply/endpoints.h"

namespace keyferry::migrate {

struct WalkLimits {
  SlotSet slots = AllSlots();
  std::optional<uint64_t> sample;  // About this many keys of each deployment, at random.
  // Only this source, and only this master.
  std::optional<size_t> source;
  std::optional<config::Address> master;
};

// Belongs to its loop's thread.
class Deployments {
 public:
  // Lists are of a source's database.
  using Visitor = std::function<Status(size_t source, KeyList& list)>;

  static Result<Deployments> Connect(net::Loop& loop, const Endpoints& endpoints,
                                     const Selection& selection);
  // Other connections to the same servers, for a thread with that loop.
  Result<Deployments> CopyOn(net::Loop& loop) const {
    return Connect(loop, *endpoints_, *selection_);
  }

  // The walk of a side, in parts that can run at once.
  std::vector<WalkLimits> SplitSources(const WalkLimits& limits);
  std::vector<WalkLimits> SplitTarget(const WalkLimits& limits) {
    return SplitByMaster(*target_, limits);
  }

  Status WalkSources(const WalkLimits& limits, const Visitor& visit);
  // Lists are of the target's database. Keys of keyferry's own are left out.
  Status WalkTarget(const WalkLimits& limits, const KeyListVisitor& visit);
  // Those keys of a target's list that no source has, as a list of the first that could have had
  // them. The others go to `on_source`, if given.
  Result<KeyList> Strays(KeyList on_target, const Visitor& on_source = {});

  // Whether a database of the target is fed from several places, and some keys that they share.
  Result<bool> Merges();
  Result<std::vector<std::string>> FindClashes();

  [[nodiscard]] size_t source_count() const { return sources_.size(); }
  RedisClient& source(size_t index) { return *sources_[index]; }
  RedisClient& target() { return *target_; }
  [[nodiscard]] const Selection& selection() const { return *selection_; }

 private:
  Deployments(const Endpoints& endpoints, const Selection& selection)
      : endpoints_(&endpoints), selection_(&selection) {}
  std::vector<WalkLimits> SplitByMaster(RedisClient& servers, const WalkLimits& limits) const;
  Status Walk(RedisClient& servers, const WalkLimits& limits, const KeyListVisitor& visit);
  Result<std::vector<std::string>> Filter(size_t source, const KeyList& list, bool existing);

  const Endpoints* endpoints_;
  const Selection* selection_;
  std::vector<std::unique_ptr<RedisClient>> sources_;
  std::unique_ptr<RedisClient> target_;
};

}  // namespace keyferry::migrate
