// The gateways of a migration, the step that they have been told to take, and who has taken it.
// It has no sockets and no files.
#pragma once

#include <map>

#include "core/base/status.h"
#include "migrate/handover/gateways/gateway_file.h"

namespace keyferry::migrate {

class RollCall {
 public:
  static constexpr size_t kMostGateways = 24;

  struct Terms {
    Millis patience{1000};
    bool force = false;
    bool fenced = false;
  };
  struct Member {
    gateway::GatewayAnswer answer;
    SteadyTime heard;
    bool asking = false;  // Its latest question is still open.
    bool hung_up = false;
    std::optional<std::vector<std::string>> addresses;
  };
  // Of the present step. Each text names a gateway.
  struct Tally {
    bool complete = true;
    size_t done = 0;
    std::vector<std::string> problems;
    std::vector<std::string> silent;
  };

  // With `may_be_fenced`, nobody is released before Reopen.
  void Resume(const std::vector<GatewayFile::Entry>& known, uint64_t switches, bool may_be_fenced);
  [[nodiscard]] std::vector<GatewayFile::Entry> entries() const;
  [[nodiscard]] const std::map<std::string, Member>& members() const { return members_; }
  [[nodiscard]] static bool IsSilent(const Member& member, Millis patience);

  Status Hear(const gateway::GatewayAnswer& answer);
  // Whether that question is to be answered now.
  [[nodiscard]] bool HasNews(const gateway::GatewayAnswer& question) const;
  void EndQuestion(const gateway::GatewayAnswer& question, bool hung_up);
  void FillIn(const std::string& instance, gateway::GatewayOrder& order) const;

  void Begin(const Terms& terms);
  void Order(gateway::SwitchStep step);
  // The side that serves after that many switches takes writes, or else has a fence to lower.
  void Reopen(uint64_t switches, bool may_be_fenced);
  // Releases the clients once all gateways have turned. Gives whether anything has changed.
  bool Settle();
  [[nodiscard]] Tally Count() const;
  void ForgetSilent();
  void AskForAddresses(bool wanted);

  [[nodiscard]] gateway::SwitchStep step() const { return step_; }
  [[nodiscard]] uint64_t switches() const { return switches_; }
  [[nodiscard]] const Terms& terms() const { return terms_; }

 private:
  [[nodiscard]] bool IsCurrent(const gateway::GatewayAnswer& answer) const;

  std::map<std::string, Member> members_;
  Terms terms_;
  std::string attempt_;
  gateway::SwitchStep step_ = gateway::SwitchStep::kServe;
  SteadyTime step_began_;
  uint64_t switches_ = 0;
  bool wants_addresses_ = false;
};

}  // namespace keyferry::migrate
