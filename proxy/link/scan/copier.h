// One epoch of scan mode: a base from SCAN, and then each key again whenever it has changed.
#pragma once

#include <functional>
#include <map>
#include <optional>
#include <string>

#include "proxy/link/scan/rounds.h"
#include "proxy/link/scan/scanned_server.h"
#include "proxy/link/scan/subscriber.h"
#include "proxy/link/source/link_status.h"

namespace keyferry::scan {

class Copier {
 public:
  // What was true of the source when the subscription already stood, and before the scan.
  struct Baseline {
    std::optional<std::string> event_setting;
    std::optional<SilentCalls> calls;
  };
  struct Parts {
    const link::FeedParts& feed;
    net::Loop& loop;
    ScannedServer& source;
    Subscriber& subscriber;
    Changes& changes;
    Rounds& rounds;
  };

  Copier(Parts parts, Baseline baseline) : parts_(parts), known_(std::move(baseline)) {}

  Status WriteBase();
  // Until there is a gap; returns what it is.
  Status Follow();

 private:
  Status ScanIntoBase();
  Status Round();
  // Looks for what sends no notification.
  Status Look(bool thorough);
  Status CountKeys();
  Status RereadStreams();
  Status CopyLibraries();
  Status Copy(const KeySet& keys);
  // Checks the payload, and keeps track of streams. Gives the payload's RDB version.
  Result<int> Admit(const Dump& dump);
  Status Flush();
  // Repeats `write` for as long as it finds no space.
  Status Persist(const std::function<Status()>& write);

  const Parts parts_;
  Baseline known_;
  StreamPoint end_;
  std::string pending_;  // Commands that follow `end_`.
  Db db_ = 0;            // Selected after them.
  SteadyTime looked_;
  std::optional<Offset> counted_;  // The AOF's end when the keys were last counted.
  SteadyTime counted_at_;
  Libraries libraries_;
  // The checksum of each stream's last payload.
  std::map<std::pair<Db, std::string>, uint64_t> streams_;
  size_t stream_bytes_ = 0;
  SteadyTime streams_read_ = SteadyNow();
};

}  // namespace keyferry::scan
