// A checkpoint's place on a lone target, outside the databases that the operator counts: a function
// library from Redis 7.0, and otherwise a key in a database that is not in use.
#pragma once

#include <optional>
#include <set>
#include <string>

#include "core/client/redis_client.h"
#include "migrate/apply/journal/journal.h"
#include "migrate/translate/batch.h"

namespace keyferry::migrate {

class CheckpointStore {
 public:
  CheckpointStore(Node& node, const Capabilities& capabilities, const std::string& shard_name);

  // Finds the text that is there, and so where to keep it. Comes before any other call.
  Result<std::optional<std::string>> Read();
  // Adds the commands that store `text` after those that the batch has.
  void AppendTo(Batch& batch, std::string_view text);
  // For writes that went through no batch: tells `batch` if they have come to the key's database.
  Status NoticeNeighbours(Batch& batch);
  Status Remove();
  [[nodiscard]] std::optional<Db> key_db() const {
    return in_library_ ? std::nullopt : std::optional(db_);
  }

 private:
  Result<std::optional<std::string>> ReadLibrary();
  Result<std::optional<std::string>> ReadKey();
  [[nodiscard]] std::string LibraryCode(std::string_view text) const;
  [[nodiscard]] Db ChooseSpare() const;

  Node& node_;
  const Capabilities& capabilities_;
  std::string name_;
  bool in_library_ = false;
  Db db_ = 0;
  std::set<Db> used_;
};

// The ids of the migrations that have a checkpoint on the target, as far as they can be seen
// without a scan.
Result<std::set<std::string>> MigrationsOn(RedisClient& target);
// Records those that the journal has not seen before. Says whether there are any.
Result<bool> NoticeOtherCheckpoints(Journal& journal, RedisClient& target);

// Removes the checkpoints and half-built keys of the migrations whose id is `wanted`.
Status RemoveBookkeepingOf(RedisClient& target,
                           const std::function<bool(const std::string& id)>& wanted);
// The same without a scan, which leaves only a large key that was half built.
Status RemoveCheckpointsOf(RedisClient& target,
                           const std::function<bool(const std::string& id)>& wanted);

}  // namespace keyferry::migrate
