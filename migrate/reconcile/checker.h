// The ways to tell whether keys differ while the source takes writes.
#pragma once

#include <functional>
#include <memory>

#include "core/keys/key_compare.h"
#include "migrate/apply/shards.h"
#include "migrate/reconcile/deployments.h"

namespace keyferry::migrate {

class Checker {
 public:
  // Called on the checker's thread, and never while a replay waits. The key may come again.
  using Found = std::function<void(Db db, const std::string& key, const Mismatch&, bool repaired)>;

  virtual ~Checker() = default;
  virtual Status Check(size_t source, KeyList list) = 0;
  // Reports what it has kept back.
  virtual Status Finish() { return {}; }
};

enum class Purpose { kVerify, kRepair, kSweep };

// Through a running migration: each key is compared at the offset where it was read.
std::unique_ptr<Checker> MakeExactChecker(Deployments& sides, Shards& shards, Purpose purpose,
                                          Checker::Found found);
// With no offset to go by: keys that differ are read again, over several rounds.
std::unique_ptr<Checker> MakePlainChecker(Deployments& sides, io::FileSystem& files,
                                          const config::VerifyOptions& options,
                                          Checker::Found found);
// For --mode scan. Alone, the exact checker would blame a key that changes as it is read, and the
// plain one a key that the replay is late with. So a key differs only if both say so.
std::unique_ptr<Checker> MakeScanChecker(Deployments& sides, Shards& shards, io::FileSystem& files,
                                         const config::VerifyOptions& options,
                                         Checker::Found found);

}  // namespace keyferry::migrate
