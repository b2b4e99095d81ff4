// What the connections of one port share. Safe from any thread.
#pragma once

#include <atomic>
#include <list>
#include <mutex>
#include <string>
#include <vector>

#include "proxy/link/feed.h"

namespace keyferry::serve {

// A replica of ours, as INFO lists it.
struct Replica {
  config::HostPort address;
  std::string_view state = "wait_bgsave";
  Offset acked;
  SteadyTime heard;
};

class Roster {
 public:
  // Lists a replica for as long as it lives.
  class Entry {
   public:
    Entry(Roster& roster, config::HostPort address);
    ~Entry();
    Entry(const Entry&) = delete;
    Entry& operator=(const Entry&) = delete;

    void Set(const Replica& replica);

   private:
    Roster& roster_;
    std::list<Replica>::iterator place_;
  };

  [[nodiscard]] std::vector<Replica> List() const;

 private:
  mutable std::mutex mutex_;
  std::list<Replica> replicas_;
};

struct ServedShard {
  ServedShard(config::ListenOptions listen, uint16_t own_port);

  // Called often, to keep the times below.
  void Observe();

  const config::ListenOptions options;
  const uint16_t port;
  const std::string run_id;
  const SteadyTime started = SteadyNow();

  std::atomic<link::Feed*> feed = nullptr;  // Null until the source has been reached.
  std::atomic<SteadyTime> last_received = started;
  std::atomic<SteadyTime> last_linked = started;

  Roster roster;
  std::atomic<int64_t> connections = 0;
  std::atomic<int64_t> full_syncs = 0;
  std::atomic<int64_t> partial_syncs = 0;
  std::atomic<int64_t> partial_syncs_refused = 0;
  std::atomic<int64_t> sent_bytes = 0;
  std::atomic<SteadyTime> last_warning{};

 private:
  Offset received_;
};

}  // namespace keyferry::serve
