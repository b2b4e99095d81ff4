// The connection that hears keyspace notifications. It has a thread of its own, because the source
// cuts a subscriber that falls behind.
#pragma once

#include <atomic>
#include <optional>
#include <string>
#include <string_view>

#include "core/base/guarded.h"
#include "core/client/node.h"
#include "core/resp/command.h"
#include "proxy/link/scan/changes.h"

namespace keyferry::scan {

struct Notification {
  Db db = 0;
  std::string_view key;
};

// Of either family of channels. Nothing for a message that tells of no change.
std::optional<Notification> ParseNotification(std::string_view channel, std::string_view message);

class Subscriber {
 public:
  struct Options {
    config::Address address;
    std::string pattern;
    Millis timeout{};  // Of the source's silence.
  };

  // `heard` is set whenever the source has sent something.
  Subscriber(Options options, Changes& changes, std::atomic<SteadyTime>& heard);

  // Waits until the subscription stands, and every change made before the call has been marked.
  Status CatchUp(net::Loop& loop);
  // Why changes may have been missed.
  Status Check() const;

 private:
  Status Run(net::Loop& loop);
  Status Listen(Node& client);
  // False if the input does not start with one.
  bool MarkWholeMessages(net::Stream& stream);
  void Mark(std::string_view channel, std::string_view message);

  const Options options_;
  Changes& changes_;
  std::atomic<SteadyTime>& heard_;
  // A PING's answer comes after all earlier notifications, also while writes are paused.
  std::atomic<uint64_t> pings_wanted_ = 0;
  std::atomic<uint64_t> pings_answered_ = 0;
  resp::CommandScanner scanner_;
  Guarded<Status> ended_;
  net::Notifier news_;
  net::Worker worker_;
};

}  // namespace keyferry::scan
