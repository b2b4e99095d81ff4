// Large arguments that stay where they are until they are sent. Commands are built with a short
// stand-in for each, and can then be copied, prefixed and routed like any others.
#pragma once

#include <deque>
#include <string>
#include <string_view>

#include "core/net/stream.h"

namespace keyferry {

class LentArguments {
 public:
  // Ends all loans. From now on, arguments that lie within `owner` can be lent.
  void Reset(std::string_view owner = {});
  // What to put in a command for `argument`, which is no key: itself, unless it is worth lending.
  std::string_view Lend(std::string_view argument);
  [[nodiscard]] bool lends() const { return !owner_.empty(); }

  // Sends commands with their real arguments. It waits for the peer to take large ones, and
  // `timeout` bounds each such wait. After an error, the connection has half a command.
  Status Send(net::Stream& stream, std::string_view commands, Millis timeout) const;

 private:
  struct Loan {
    std::string stand_in;
    std::string_view argument;
  };

  std::string_view owner_;
  std::string mark_;  // Each stand-in starts with it, and no data does.
  std::deque<Loan> loans_;
};

}  // namespace keyferry
