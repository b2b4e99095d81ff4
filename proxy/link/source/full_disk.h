// Waiting for room on the disk.
#pragma once

#include <functional>

#include "core/base/log.h"
#include "proxy/link/source/link_status.h"

namespace keyferry::link {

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
