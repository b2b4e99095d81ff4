// Results go to standard output; the log, questions and a live line go to standard error. They
// never garble each other. Safe from any thread. Callers pass a peer's text through Printable.
#pragma once

#include <string>
#include <string_view>

#include "config/options.h"
#include "core/base/status.h"
#include "core/net/loop.h"

namespace keyferry::cli {

void SetUpLog(config::LogLevel level);

void Print(std::string_view text);
// Whether all that was printed has arrived. A reader that went away, as `head` does, is kStopped.
Status OutputStatus();
// For the operator, on standard error.
void Tell(std::string_view text);

// Whether standard input is a terminal, where somebody can answer.
bool CanAsk();
// Shows "QUESTION [y/N] " and reads a line. Anything but y or yes is no, as is a stop of `loop`.
bool Confirm(net::Loop& loop, std::string_view question);

// The last line of the terminal, redrawn in place below the log. At most one exists at a time.
class LiveLine {
 public:
  LiveLine() = default;
  ~LiveLine() { Show(""); }
  LiveLine(const LiveLine&) = delete;
  LiveLine& operator=(const LiveLine&) = delete;

  // Whether standard error is a terminal. If not, Show does nothing.
  static bool Available();
  // `text` is made printable, and cut to the terminal's width.
  void Show(std::string_view text);
};

}  // namespace keyferry::cli
