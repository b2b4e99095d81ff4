// Waiting for room on the disk.
#pragma once

#include <functional>

#include "proxy/base/log.h"
#include "proxy/link/shared/board.h"

namespace keyferry::link {

// Between attempts to write to a disk that was full.
inline constexpr Millis kSpaceRetryPause{50};

// Repeats `write` for as long as it finds no space, which the board shows meanwhile.
inline Status WriteOnceThereIsSpace(Board& board, const std::function<Status()>& write,
                                    const std::function<Status(Millis)>& pause) {
  Status written = write();
  if (!written.Is(Code::kNoSpace)) return written;
  log::Warn("{}; waiting for space", written.message());
  for (; written.Is(Code::kNoSpace); written = write()) {
    board.Set(&Board::Facts::obstacle, written);
    KF_TRY(pause(kSpaceRetryPause));
  }
  board.Set(&Board::Facts::obstacle, {});
  return written;
}

}  // namespace keyferry::link
