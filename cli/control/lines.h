#pragma once

#include <algorithm>
#include <string>

#include "core/net/stream.h"

namespace keyferry::cli::control {

// The next line, without its end. kDamaged if it is longer than `limit`.
inline Result<std::string> ReadLine(net::Stream& stream, size_t limit, Millis timeout) {
  const SteadyTime end = SteadyNow() + timeout;
  while (true) {
    const size_t length = stream.input().find('\n');
    if (std::min(length, stream.input().size()) > limit) {
      return Error(Code::kDamaged, "a message is longer than the limit of {} bytes", limit);
    }
    if (length != std::string_view::npos) {
      std::string line(stream.input().substr(0, length));
      stream.Consume(length + 1);
      return line;
    }
    KF_TRY(stream.Fill(Until(end)));
  }
}

}  // namespace keyferry::cli::control
