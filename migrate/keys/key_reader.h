// Reads the states of keys, and on a source the offset at which each was true.
#pragma once

#include <deque>
#include <memory>
#include <optional>
#include <vector>

#include "migrate/routing/key_scan.h"
#include "migrate/routing/selection.h"
#include "proxy/link/feed.h"
#include "proxy/rdb/value.h"

namespace keyferry::migrate {

struct KeyState {
  bool exists = false;
  // The key's slot is moving, or has left the one server that was asked. Nothing else is known.
  bool elsewhere = false;
  std::optional<Deadline> deadline;  // As stored.
  std::optional<ReplyRef> dump;
  WallTime time;  // The server's, just after the reading.
  StreamPoint point;
};

// A DUMP payload, opened. It lives no longer than the reading that it came from.
struct OpenDump {
  std::unique_ptr<io::ByteSource> spooled;
  std::unique_ptr<rdb::Payload> payload;

  static Result<OpenDump> Of(const KeyState& state);
};

class KeyReader {
 public:
  enum class Parts { kDeadline, kValueAndDeadline };

  // With a feed, `servers` is its source, and each state has its point in the stream.
  explicit KeyReader(Servers& servers, link::Feed* feed = nullptr)
      : servers_(servers), feed_(feed) {}
  void SpoolIn(io::FileSystem& files, const std::string& dir);

  Status Read(const KeyList& list, Parts parts);
  // Of the key at that place in the list; valid until the next Read.
  [[nodiscard]] const KeyState& state(size_t index) const { return states_[index]; }
  // Has the values that `selection` leaves out by their type count as missing.
  Status HideExcludedTypes(const Selection& selection);
  [[nodiscard]] bool from_replica() const { return from_replica_; }

 private:
  // The keys of one transaction.
  struct Group {
    std::span<const size_t> keys;
    link::OffsetProbe probe;
  };

  [[nodiscard]] bool HasExpireTime() const { return servers_.version() >= resp::Version{7, 0}; }
  Status ReadThroughProxy(const KeyList& list, Parts parts);
  Requests& NewRound(Db db);
  Status ReadRound(const KeyList& list, Parts parts, std::vector<size_t>& pending);
  void Ask(Requests& requests, const KeyList& list, Parts parts, Group& group);
  Status Take(ReplyRef reply, Parts parts, const Group& group, std::vector<size_t>& inexact);
  Result<StreamPoint> Resolve(const link::OffsetProbe& probe, std::string_view reply);

  Servers& servers_;
  link::Feed* feed_;
  io::FileSystem* files_ = nullptr;
  std::string spool_dir_;
  std::deque<Requests> rounds_;
  std::vector<KeyState> states_;
  bool from_replica_ = false;
  std::string last_probe_reply_;
  StreamPoint last_point_;
};

// Roughly how many bytes each key takes; 0 for one that is missing, or where it cannot be learnt.
Result<std::vector<uint64_t>> EstimateSizes(Servers& servers, const KeyList& list);

}  // namespace keyferry::migrate
