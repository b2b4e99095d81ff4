// How the link and the watch are doing. They write it, and any thread reads it.
#pragma once

#include <atomic>
#include <functional>
#include <mutex>
#include <optional>
#include <string>

#include "core/base/log.h"
#include "core/base/status.h"
#include "core/base/units.h"
#include "core/resp/info.h"
#include "proxy/aof/store.h"
#include "proxy/link/source/feed_options.h"
#include "proxy/link/source/source_position.h"

namespace keyferry::link {

class LinkStatus {
 public:
  struct Facts {
    FeedStatus::Phase phase = FeedStatus::Phase::kConnecting;
    std::string source;
    std::string protocol;
    std::optional<config::Address> address;
    Status obstacle;  // The link's.
    Status sampler_trouble;
    bool busy = false;      // As the source's last answer to the sampler said.
    resp::Version version;  // 0 until the watch has read it.
    std::string product;
    // As Valkey from 9 on, whose snapshot for an unknown replica cannot hold all that it can.
    bool has_two_formats = false;
    bool rewriting = false;
  };

  [[nodiscard]] Facts Read() const {
    const std::lock_guard lock(mutex_);
    return facts_;
  }
  template <typename Value>
  void Set(Value Facts::*field, std::type_identity_t<Value> value) {
    const std::lock_guard lock(mutex_);
    facts_.*field = std::move(value);
  }

  // When each connection last had a byte from the source.
  std::atomic<SteadyTime> link_heard = SteadyNow();
  std::atomic<SteadyTime> sampler_heard = SteadyNow();
  // When the link last found nothing more to read.
  std::atomic<SteadyTime> link_drained = SteadyTime();

 private:
  mutable std::mutex mutex_;
  Facts facts_;
};

// What the threads of one feed have in common. It outlives them all.
struct FeedParts {
  const FeedOptions& options;
  aof::Store& store;
  SourcePosition& source_position;
  LinkStatus& link_status;
  io::FileSystem& files;
};

// From then on, status names it.
inline constexpr Millis kSilenceNamedAfter = std::chrono::seconds(3);

// The error for a source that has sent nothing for `duration`.
inline Status Silence(Millis duration) {
  return Error(Code::kTimeout, "silent for {:.0f} s",
               std::chrono::duration<double>(duration).count());
}

// Between attempts to write to a disk that was full.
inline constexpr Millis kSpaceRetryPause{50};

// Repeats `write` for as long as it finds no space, which the link status shows meanwhile.
inline Status WriteOnceThereIsSpace(LinkStatus& link_status, const std::function<Status()>& write,
                                    const std::function<Status(Millis)>& pause) {
  Status written = write();
  if (!written.Is(Code::kNoSpace)) return written;
  log::Warn("{}; waiting for space", written.message());
  for (; written.Is(Code::kNoSpace); written = write()) {
    link_status.Set(&LinkStatus::Facts::obstacle, written);
    KF_TRY(pause(kSpaceRetryPause));
  }
  link_status.Set(&LinkStatus::Facts::obstacle, {});
  return written;
}

}  // namespace keyferry::link
