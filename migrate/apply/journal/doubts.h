// The keys that may be wrong on the target, until they are repaired. All are on disk, and the
// oldest are in memory too.
#pragma once

#include <array>
#include <map>
#include <optional>
#include <set>
#include <string>
#include <unordered_map>
#include <vector>

#include "core/base/clock.h"
#include "migrate/apply/journal/key_log.h"

namespace keyferry::migrate {

// Each includes those before it.
enum class Doubt : uint8_t {
  kDeadline,    // The value is right, but the deadline is an estimate.
  kSecondLook,  // A replica showed the key as missing, which its master may yet overrule.
  kValue,
};

// What has put a key in doubt. It is not kept on disk.
enum class Suspicion : uint8_t {
  kOfOld,
  kEstimate,
  kHeldLate,
  kNotReplayed,
  kRefused,
  kUnknownOutcome,
  kBuiltFromDoubt,
  kBuiltFromUnchecked,
  kHiddenByReplica,
  kChecked,
};

// As in "it is in doubt because ...".
std::string_view Describe(Suspicion why);

class Doubts {
 public:
  struct Open {
    Db db;
    std::string key;
    Doubt doubt;
    Suspicion why;
    SteadyTime since;
    // If it is too large for an ordinary repair, or linked with keys that are: about how large.
    std::optional<uint64_t> bulk;
  };

  // How many keys are remembered as the causes of one key's doubt, and how many are repaired as
  // one.
  static constexpr size_t kMostCauses = 16;
  static constexpr size_t kMostTogether = 256;

  static Result<Doubts> Load(io::FileSystem& files, const std::string& path);

  Status Add(Db db, std::string_view key, Doubt doubt, Suspicion why,
             SteadyTime since = SteadyNow());
  // The doubt has spread to `key` from `cause`, and may do so again. Not kept across a restart.
  void NoteCause(Db db, std::string_view key, std::string_view cause);
  // Until it is resolved, the key is among the bulky ones.
  void NoteBulk(Db db, std::string_view key, uint64_t bytes);
  // A repair of kind `repaired` has been made at the offset that the replay has reached.
  void Resolve(Db db, std::string_view key, Doubt repaired);
  // Writes what was added, and brings more doubts into memory if there is room.
  Status Flush();
  Status Clear();

  // Up to `most` of the oldest that are not bulky, all of one database.
  [[nodiscard]] std::vector<Open> Next(size_t most) const;
  // Those in memory, oldest first.
  [[nodiscard]] const std::multimap<SteadyTime, Open>& all() const { return queue_; }
  [[nodiscard]] size_t bulky() const { return bulky_; }
  [[nodiscard]] uint64_t bulk() const { return bulk_; }
  // What has to be repaired first, and at one offset, for a repair of `key` to last: the key
  // itself, one that its doubt comes from, or several that pass a doubt round among themselves.
  [[nodiscard]] std::vector<std::string> Origin(Db db, const std::string& key) const;
  // Nothing if the key is certainly not in doubt.
  [[nodiscard]] std::optional<Doubt> Find(Db db, std::string_view key) const;
  // From when the key has been in doubt; for one that is not known to be, now.
  [[nodiscard]] SteadyTime SinceOf(Db db, std::string_view key) const;
  [[nodiscard]] bool empty() const { return queue_.empty() && !spilled(); }
  // Some doubts are only on disk, so Find may take a sound key for one of them.
  [[nodiscard]] bool spilled() const { return spilled_since_.has_value(); }
  [[nodiscard]] bool any_of_value() const {
    return of_value_ > 0 || (spilled() && (!on_disk_ || on_disk_->any_of_value()));
  }
  [[nodiscard]] std::optional<SteadyTime> oldest() const;
  [[nodiscard]] uint64_t seal() const { return log_.seal(); }
  // An estimate while spilled.
  [[nodiscard]] uint64_t count() const;

 private:
  // A Bloom filter of 4 MiB. Among a million doubts, it is wrong about one sound key in 5,000.
  class Filter {
   public:
    void Add(Db db, std::string_view key, Doubt doubt);
    [[nodiscard]] std::optional<Doubt> Find(Db db, std::string_view key) const;
    [[nodiscard]] bool any_of_value() const { return any_of_value_; }

   private:
    static constexpr size_t kBits = size_t{1} << 25;
    static std::array<size_t, 4> BitsOf(Db db, std::string_view key, Doubt doubt);

    std::vector<bool> bits_ = std::vector<bool>(kBits);
    bool any_of_value_ = false;
  };

  Doubts(io::FileSystem& files, KeyLog log) : files_(&files), log_(std::move(log)) {}

  // Whether this tells something new.
  bool Remember(Db db, std::string_view key, Doubt doubt, Suspicion why, SteadyTime since);
  [[nodiscard]] std::set<std::string> WithCauses(Db db, const std::string& key) const;
  Status Refill();
  Status FilterTheRest();
  Status Compact();

  io::FileSystem* files_;
  KeyLog log_;
  uint64_t loaded_ = 0;  // While spilled: the log is in memory, or resolved, up to here.
  std::optional<SteadyTime> spilled_since_;
  std::optional<Filter> on_disk_;  // While spilled, once the log has been read through.
  std::multimap<SteadyTime, Open> queue_;
  std::unordered_map<std::string, std::multimap<SteadyTime, Open>::iterator> by_name_;
  std::unordered_map<std::string, std::set<std::string, std::less<>>> causes_;
  size_t memory_ = 0;
  size_t of_value_ = 0;
  size_t bulky_ = 0;
  uint64_t bulk_ = 0;
};

}  // namespace keyferry::migrate
