// Compares keys with the target, or overwrites them, at the offset where the source had them.
#pragma once

#include "core/keys/key_compare.h"
#include "core/keys/write_pipeline.h"
#include "migrate/apply/shard_requests.h"
#include "migrate/reconcile/large_key_reader.h"

namespace keyferry::migrate {

class KeyRepairer {
 public:
  KeyRepairer(ShardState& shard, RedisClient& target, SourceReader& source, LargeKeyReader& large,
              KeyWriter& writer)
      : shard_(shard), target_(target), source_(source), large_(large), writer_(writer) {}

  // Repairs some of the oldest doubts. False if none is ready.
  Result<bool> RepairSome();
  // kRetry if a key's slot is on the move.
  Status Check(CheckKeysRequest& request);

 private:
  // These two give whether they have repaired anything.
  Result<bool> RepairSmall();
  Result<bool> RepairBulky();
  // Keys that pass a doubt round, or one key. False if the writers are in the way.
  Result<bool> RepairWithoutFork(const KeyList& ring);
  [[nodiscard]] const char* WhyNoFork() const;
  Result<bool> RepairFromSnapshot();
  Status AskWhetherMoved(const KeyList& list);
  Result<SizedKeys> Measure(KeyList list);
  [[nodiscard]] bool LeftToThePause() const;

  Status Overwrite(const KeyList& list, SourceReader::Reading reading);
  Status OverwriteAt(const KeysAtOffset& read);
  Status CorrectDeadlines(const KeyList& list);
  Status CheckLarge(CheckKeysRequest& request);
  Status CheckAt(CheckKeysRequest& request, const KeysAtOffset& read);
  Status Write(WritePipeline& writes, Db db, const std::string& key, const KeyState& state);
  [[nodiscard]] bool IsExpected(Db db, const std::string& key, const Mismatch& mismatch) const;
  Status Reindex(Db db, const std::string& key, const KeyState& truth, const KeyState& on_target);

  ShardState& shard_;
  RedisClient& target_;
  SourceReader& source_;
  LargeKeyReader& large_;
  KeyWriter& writer_;
  SteadyTime bulky_tried_;
  Millis bulky_rest_{0};
  size_t bulky_turn_ = 0;
  bool awaits_fork_ = false;
  bool warned_of_dumps_ = false;
};

}  // namespace keyferry::migrate
