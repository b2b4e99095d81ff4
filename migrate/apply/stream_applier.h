// Replays the stream from the AOF into the target, in batches that grow with the backlog.
#pragma once

#include <array>
#include <memory>

#include "migrate/apply/applier.h"
#include "migrate/apply/batch_builder.h"
#include "migrate/apply/target_writer.h"
#include "migrate/apply/throttle.h"

namespace keyferry::migrate {

// Once a call has failed on the target or the AOF, all later ones fail alike.
class StreamApplier {
 public:
  StreamApplier(ShardState& shard, TargetWriter& writer, BatchBuilder& builder, Throttle& throttle);

  // The AOF must have reached the checkpoint.
  Status Start(const Checkpoint& checkpoint);

  // Sends one batch, or says that there is nothing new. The batch may stay in flight.
  Result<bool> Advance();
  // Waits until the target has confirmed all that was sent, which frees its connections.
  Status Drain();
  // Replays up to `point` and no further, and drains. kRetry if that is behind the replay, or does
  // not arrive in time.
  Status RunTo(StreamPoint point, Millis timeout);

  // Whether Advance would send something, or fail.
  [[nodiscard]] bool HasNews() const;
  [[nodiscard]] StreamPoint sent() const { return {epoch_, cursor_->offset()}; }
  const Status& failure() const { return failure_; }

 private:
  Result<bool> AdvanceTo(Offset limit);
  Result<bool> SendNext(Offset limit);
  Result<std::optional<effect::Wipe>> Fill(Batch& batch, Offset limit, Offset& wipe_end);
  Status Submit(Batch& batch);
  Status Confirm(Batch& batch);
  Status RecallUnseen(const Checkpoint& checkpoint);

  ShardState& shard_;
  RedisClient& target_;
  const Capabilities& capabilities_;
  Applier& applier_;
  BatchBuilder& builder_;
  Throttle& throttle_;
  const Applier::Confirm confirm_ = [this](Batch& batch) { return Confirm(batch); };
  std::array<Batch, 2> batches_;
  size_t turn_ = 0;
  Epoch epoch_ = Epoch::kNone;
  Offset uncertain_until_;
  std::unique_ptr<aof::Cursor> cursor_;
  Status failure_;
};

}  // namespace keyferry::migrate
