// Walking the selected keys of both sides.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <vector>

#include "migrate/replay/shared.h"
#include "migrate/routing/key_scan.h"

namespace keyferry::migrate {

struct WalkLimits {
  SlotSet slots = AllSlots();
  std::optional<uint64_t> sample;  // About this many keys of each deployment, at random.
};

// Belongs to its loop's thread.
class Sides {
 public:
  // Lists are of a source's database.
  using Visitor = std::function<Status(size_t source, KeyList& list)>;

  static Result<Sides> Connect(net::Loop& loop, const Shared& shared);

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
  Servers& source(size_t index) { return *sources_[index]; }
  Servers& target() { return *target_; }
  [[nodiscard]] const Selection& selection() const { return *selection_; }

 private:
  explicit Sides(const Selection& selection) : selection_(&selection) {}
  Status Walk(Servers& servers, const WalkLimits& limits, const KeyListVisitor& visit);
  Result<std::vector<std::string>> Filter(size_t source, const KeyList& list, bool existing);

  const Selection* selection_;
  std::vector<std::unique_ptr<Servers>> sources_;
  std::unique_ptr<Servers> target_;
};

}  // namespace keyferry::migrate
