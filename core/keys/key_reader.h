// Reads the states of keys, and on a source the offset at which each was true.
#pragma once

#include <deque>
#include <memory>
#include <optional>
#include <vector>

#include "core/keys/key_scan.h"
#include "core/keys/selection.h"
#include "core/rdb/value.h"

namespace keyferry {

struct KeyState {
  bool exists = false;
  // The key's slot is moving, or has left the one server that was asked. Nothing else is known.
  bool elsewhere = false;
  std::optional<Deadline> deadline;  // As stored.
  // The payload, if the value was read, is in one of these two.
  std::string_view dump;
  std::optional<io::FileSlice> spooled;
  WallTime time;  // The server's, just after the reading.
  StreamPoint point;

  [[nodiscard]] bool has_value() const { return !dump.empty() || spooled; }
};

// A DUMP payload, opened. It lives no longer than the reading that it came from.
struct OpenDump {
  std::unique_ptr<io::FileSlice> spooled;
  std::unique_ptr<rdb::Payload> payload;

  static Result<OpenDump> Of(const KeyState& state);
};

// Has a value that `selection` leaves out by its type count as missing.
Status HideIfExcluded(const Selection& selection, KeyState& state);

// A command whose reply tells where a source's stream stood when it ran.
struct OffsetProbe {
  std::vector<std::string> args;

  [[nodiscard]] std::vector<std::string_view> views() const { return {args.begin(), args.end()}; }
};

// Knows how to probe one source.
class OffsetProber {
 public:
  virtual ~OffsetProber() = default;
  virtual OffsetProbe NewProbe() = 0;
  // `reply` is the text of the probe's reply. kRetry if the source is on another history.
  virtual Result<StreamPoint> Resolve(net::Loop& loop, const OffsetProbe& probe,
                                      std::string_view reply) = 0;
};

class KeyReader {
 public:
  enum class Parts { kDeadline, kValueAndDeadline };

  // With a prober, `servers` is its source, and each state has its point in the stream.
  explicit KeyReader(RedisClient& servers, OffsetProber* prober = nullptr)
      : servers_(servers), prober_(prober) {}

  // For a reader that hears of each change, and reads the key again then. It works on a server that
  // is out of memory, and on a slot that is being imported. The states have no time.
  void AvoidTransactions() { in_transactions_ = false; }
  // Reads all the keys in one transaction, and so at one offset. In a cluster they share a slot.
  void ReadTogether() { together_ = true; }
  void SpoolIn(io::FileSystem& files, const std::string& dir);

  Status Read(const KeyList& list, Parts parts);
  // Of the key at that place in the list; valid until the next Read.
  [[nodiscard]] const KeyState& state(size_t index) const { return states_[index]; }
  [[nodiscard]] bool from_replica() const { return from_replica_; }

 private:
  // The keys of one transaction, or one key without.
  struct Group {
    std::span<const size_t> keys;
    OffsetProbe probe;
    size_t first_request = 0;
    size_t commands = 0;  // Apart from MULTI and EXEC.
  };

  [[nodiscard]] bool HasExpireTime() const { return servers_.version() >= resp::Version{7, 0}; }
  Status ReadThroughProxy(const KeyList& list, Parts parts);
  Requests& NewRound(Db db);
  Status ReadRound(const KeyList& list, Parts parts, std::vector<size_t>& pending);
  void Ask(Requests& requests, const KeyList& list, Parts parts, Group& group);
  Status Take(std::span<const Reply> replies, Parts parts, const Group& group,
              std::vector<size_t>& inexact);
  bool TakeDeadline(int64_t left, std::optional<WallTime> from, KeyState& state) const;
  Result<StreamPoint> Resolve(const OffsetProbe& probe, std::string_view reply);

  RedisClient& servers_;
  OffsetProber* prober_;
  bool in_transactions_ = true;
  bool together_ = false;
  io::FileSystem* files_ = nullptr;
  std::string spool_dir_;
  std::deque<Requests> rounds_;
  std::vector<KeyState> states_;
  bool from_replica_ = false;
  std::string last_probe_reply_;
  StreamPoint last_point_;
};

// Roughly how many bytes each key takes; 0 for one that is missing, or where it cannot be learnt.
Result<std::vector<uint64_t>> EstimateSizes(RedisClient& servers, const KeyList& list);

}  // namespace keyferry
