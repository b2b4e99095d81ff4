// Compares keys with the target, or overwrites them, at the offset where the source had them.
#pragma once

#include "core/keys/key_compare.h"
#include "core/keys/write_pipeline.h"
#include "migrate/apply/shard_requests.h"
#include "migrate/reconcile/source_reader.h"

namespace keyferry::migrate {

class KeyRepairer {
 public:
  KeyRepairer(ShardState& shard, RedisClient& target, SourceReader& source, KeyWriter& writer)
      : shard_(shard), target_(target), source_(source), writer_(writer) {}

  // Repairs some of the oldest doubts. False if none is ready.
  Result<bool> RepairSome();
  // kRetry if a key's slot is on the move.
  Status Check(CheckKeysRequest& request);

 private:
  Status Overwrite(const KeyList& list, SourceReader::Reading reading);
  Status CorrectDeadlines(const KeyList& list);
  Status CheckAt(CheckKeysRequest& request, const KeyReader& source,
                 const std::vector<size_t>& keys);
  Status Write(WritePipeline& writes, Db db, const std::string& key, const KeyState& state);
  [[nodiscard]] bool IsExpected(Db db, const std::string& key, const Mismatch& mismatch) const;
  Status Reindex(Db db, const std::string& key, const KeyState& truth, const KeyState& on_target);

  ShardState& shard_;
  RedisClient& target_;
  SourceReader& source_;
  KeyWriter& writer_;
};

}  // namespace keyferry::migrate
