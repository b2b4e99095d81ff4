// What a service of Type=notify tells systemd. The protocol is one datagram of text, which
// sd_notify(3) declares stable; libsystemd would bring five more libraries to every command.
#pragma once

#include <string>
#include <string_view>

namespace keyferry::cli {

// Does nothing unless NOTIFY_SOCKET is set. No call waits, and a failure is only logged.
class ServiceManager {
 public:
  ServiceManager();

  [[nodiscard]] bool present() const { return !socket_name_.empty(); }
  // `status` is the line that `systemctl status` shows.
  void Tell(std::string_view status, bool ready);

 private:
  std::string socket_name_;
  bool warned_ = false;
};

}  // namespace keyferry::cli
