// One connection of a shard to the target: finds out from the checkpoint what the target holds,
// brings it up to the AOF's base if need be, and then follows the stream.
#pragma once

#include <memory>

#include "migrate/expiry/guard.h"
#include "migrate/replay/follower.h"
#include "migrate/replay/mailbox.h"
#include "migrate/replay/repairer.h"

namespace keyferry::migrate {

class Session {
 public:
  static Result<std::unique_ptr<Session>> Open(net::Loop& loop, ShardState& shard, Mailbox& mailbox,
                                               Millis timeout = NodeOptions().timeout);

  // Returns an error, or success once a job has called Finish.
  Status Run();
  // Holds the deadlines that are coming due.
  Status GuardDeadlines();

  // For jobs, which run only while the stream is followed, and with nothing in flight.
  net::Loop& loop() { return loop_; }
  ShardState& shard() { return shard_; }
  Servers& target() { return *target_; }
  Guard& guard() { return guard_; }
  Follower& follower() { return *follower_; }
  LiveSource& source() { return *source_; }
  Applier& applier() { return *applier_; }
  Repairer& repairer() { return *repairer_; }
  // Ends the replay for good.
  void Finish() { finished_ = true; }

  // Takes the checkpoint and any half-built key off the target.
  Status RemoveBookkeeping();

 private:
  Session(net::Loop& loop, ShardState& shard, Mailbox& mailbox, std::unique_ptr<Servers> target,
          Abilities abilities);

  Result<Checkpoint> Recall();
  Status CheckAgainstFolder(const Checkpoint& found);
  Status AwaitFlush();
  Status FlushIfAllAreReady();
  Result<Checkpoint> Clear();
  Result<Checkpoint> BeginLoad(const aof::View& view);
  Result<Checkpoint> Load(const Checkpoint& checkpoint);
  Status Follow(const Checkpoint& checkpoint);
  Status FollowOnce();
  Status Tend();
  Status NoticeFailover();
  Status Repair();
  Result<aof::View> WaitForView(const std::function<bool(const aof::View&)>& wanted);
  Status CheckSignals();
  Status RemoveScratch();
  void SetPhase(Progress::Phase phase);

  net::Loop& loop_;
  ShardState& shard_;
  Mailbox& mailbox_;
  std::unique_ptr<Servers> target_;
  Abilities abilities_;
  std::unique_ptr<Applier> applier_;
  KeyWriter writer_;
  Guard guard_;
  Translator translator_;
  std::optional<Follower> follower_;
  std::optional<LiveSource> source_;
  std::optional<Repairer> repairer_;
  std::string history_;
  SteadyTime next_tend_;
  SteadyTime next_repair_;
  bool finished_ = false;
};

}  // namespace keyferry::migrate
