// Whether to try the source again, and what to tell the operator meanwhile.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "proxy/link/source/link_status.h"

namespace keyferry::link {

// For one thread.
class Reconnects {
 public:
  explicit Reconnects(const FeedParts& feed)
      : feed_(feed), source_exists_(feed.store.full_syncs() > 0) {}

  // Where the source is now, which the link status then shows. After the wait for a turn, if any.
  Result<config::Address> Locate(net::Loop& loop);

  // Whether it has answered, now or in an earlier run on this folder.
  [[nodiscard]] bool source_exists() const { return source_exists_; }
  void NoteAnswer() { source_exists_ = true; }
  // The next failure is logged, even if it is the same as the last.
  void NoteSuccess() { last_logged_.clear(); }

  // Shows why an attempt ended, and logs that with what comes `next`. False to give up.
  bool Conclude(Status why, std::string_view next = "trying again");

 private:
  const FeedParts& feed_;
  bool source_exists_;
  std::optional<SteadyTime> first_try_;
  std::string last_logged_;
};

// Waits for a turn to take a snapshot, which lasts while the result lives.
Result<std::shared_ptr<void>> AwaitTurn(const FeedOptions& options, net::Loop& loop,
                                        Millis timeout = net::kForever);

}  // namespace keyferry::link
