// Doing the same to many shards or servers at once.
#pragma once

#include <deque>
#include <functional>
#include <memory>
#include <mutex>
#include <vector>

#include "core/net/loop.h"

namespace keyferry::net {

// Items are dealt out to lanes, each a thread with a loop of its own. A single lane is the caller's
// own thread, and so are all if the caller shares that with others. Belongs to the caller's thread,
// and outlives every connection made on its loops.
class FanOut {
 public:
  static constexpr size_t kMostLanes = 32;

  FanOut(Loop& caller, size_t items, size_t most_lanes = kMostLanes);

  // The same in every Run, so that an item's connections can be kept from one to the next.
  Loop& LoopOf(size_t item) { return lanes_.empty() ? caller_ : *lanes_[item % lanes_.size()]; }

  // Calls `work` for every item, even after a failure, and returns the first item's error. A stop
  // of the caller's loop stops the lanes.
  Status Run(const std::function<Status(Loop& loop, size_t item)>& work);

  // From `work`: runs `task` on the caller's thread, and waits for it. Tasks need no lock.
  void OnCaller(const std::function<void()>& task);

 private:
  void RunTasks();

  Loop& caller_;
  size_t items_;
  std::vector<std::unique_ptr<Loop>> lanes_;
  std::mutex mutex_;
  std::deque<std::function<void()>> tasks_;
  size_t running_ = 0;
};

}  // namespace keyferry::net
