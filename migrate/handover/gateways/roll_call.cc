#include "migrate/handover/gateways/roll_call.h"

#include <algorithm>

#include "core/base/clock.h"
#include "core/base/text.h"

namespace keyferry::migrate {
namespace {

using gateway::SwitchStep;

// A gateway that has hung up is dead, unless it asks again at once.
constexpr Millis kAfterHangingUp{100};
constexpr Millis kLongestRehearsal = std::chrono::seconds(10);
constexpr size_t kLongestGatewayText = 300;

std::string Shortened(const std::string& text) {
  return Printable(text).substr(0, kLongestGatewayText);
}

}  // namespace

void RollCall::Resume(const std::vector<GatewayFile::Entry>& known, uint64_t switches,
                      bool may_be_fenced) {
  for (const GatewayFile::Entry& entry : known)
    members_[entry.instance] = {{entry.instance, 0, {entry.name, entry.listen}}, SteadyNow()};
  Begin({});
  Order(SwitchStep::kPark);
  Reopen(switches, may_be_fenced);
}

std::vector<GatewayFile::Entry> RollCall::entries() const {
  std::vector<GatewayFile::Entry> all;
  all.reserve(members_.size());
  for (const auto& [instance, member] : members_)
    all.push_back({instance, member.answer.figures.name, member.answer.figures.listen});
  return all;
}

bool RollCall::IsSilent(const Member& member, Millis patience) {
  return !member.asking && Since(member.heard) > (member.hung_up ? kAfterHangingUp : patience);
}

Status RollCall::Hear(const gateway::GatewayAnswer& answer) {
  if (answer.leaving) {
    members_.erase(answer.instance);
    return {};
  }
  if (!members_.contains(answer.instance) && members_.size() >= kMostGateways &&
      std::ranges::none_of(members_, [&](const auto& each) {
        return each.second.answer.figures.name == Shortened(answer.figures.name) &&
               IsSilent(each.second, gateway::kLongestSilence);
      })) {
    return Error(Code::kFailed,
                 "the migration has {} gateways already; `keyferry switch --dry-run --force` "
                 "forgets those that are silent",
                 members_.size());
  }
  Member& member = members_[answer.instance];
  if (answer.sequence < member.answer.sequence) return {};
  member = {answer, SteadyNow(), true, false, std::move(member.addresses)};
  gateway::GatewayFigures& figures = member.answer.figures;
  for (std::string* text :
       {&figures.name, &figures.listen, &figures.state, &figures.serving, &member.answer.problem})
    *text = Shortened(*text);
  if (auto told = std::exchange(member.answer.addresses, std::nullopt); told && wants_addresses_)
    member.addresses = std::move(told);
  return {};
}

bool RollCall::IsCurrent(const gateway::GatewayAnswer& answer) const {
  return answer.attempt == attempt_ && answer.step == step_ && answer.switches == switches_;
}

bool RollCall::HasNews(const gateway::GatewayAnswer& question) const {
  const auto member = members_.find(question.instance);
  if (member == members_.end() || member->second.answer.sequence != question.sequence) return true;
  // One that objects would only hear the same again, without end.
  return !question.objects &&
         (!IsCurrent(question) || (wants_addresses_ && !member->second.addresses));
}

void RollCall::EndQuestion(const gateway::GatewayAnswer& question, bool hung_up) {
  const auto found = members_.find(question.instance);
  if (found == members_.end() || found->second.answer.sequence != question.sequence) return;
  found->second.asking = false;
  found->second.hung_up = hung_up;
  found->second.heard = SteadyNow();
}

void RollCall::FillIn(const std::string& instance, gateway::GatewayOrder& order) const {
  const auto member = members_.find(instance);
  order.attempt = attempt_;
  order.step = step_;
  order.patience = terms_.patience;
  order.force = terms_.force;
  order.fenced = terms_.fenced;
  order.wants_addresses = wants_addresses_ && member != members_.end() && !member->second.addresses;
}

void RollCall::Begin(const Terms& terms) {
  terms_ = terms;
  attempt_ = fmt::format("{:016x}", RandomId());
  Order(SwitchStep::kPrepare);
}

void RollCall::Order(SwitchStep step) {
  step_ = step;
  step_began_ = SteadyNow();
}

void RollCall::Reopen(uint64_t switches, bool may_be_fenced) {
  const bool held = step_ >= SwitchStep::kWait || switches != switches_;
  switches_ = switches;
  if (held) Order(may_be_fenced ? SwitchStep::kWait : SwitchStep::kTurn);
  if (step_ == SwitchStep::kPrepare) Order(SwitchStep::kServe);
}

bool RollCall::Settle() {
  // The same name stands for the same port of the same machine, so the silent one has ended.
  const size_t replaced = std::erase_if(members_, [&](const auto& old) {
    return IsSilent(old.second, gateway::kLongestSilence) &&
           std::ranges::any_of(members_, [&](const auto& other) {
             return other.second.asking &&
                    other.second.answer.figures.name == old.second.answer.figures.name;
           });
  });
  if (step_ != SwitchStep::kTurn || !Count().complete) return replaced > 0;
  Order(SwitchStep::kServe);
  return true;
}

RollCall::Tally RollCall::Count() const {
  // A gateway that has missed a switch takes four steps to turn.
  const Millis allowed = step_ == SwitchStep::kPrepare ? kLongestRehearsal : 4 * terms_.patience;
  Tally tally;
  for (const auto& [instance, member] : members_) {
    const gateway::GatewayAnswer& answer = member.answer;
    const std::string name = "the gateway " + answer.figures.name;
    if (answer.objects || (IsCurrent(answer) && !answer.problem.empty())) {
      tally.problems.push_back(name + ": " + answer.problem);
    } else if (IsCurrent(answer) && answer.done) {
      ++tally.done;
    } else if (IsSilent(member, terms_.patience) || Since(step_began_) > allowed) {
      tally.silent.push_back(name + " does not answer");
    } else {
      tally.complete = false;
    }
  }
  return tally;
}

void RollCall::ForgetSilent() {
  std::erase_if(members_, [&](const auto& each) { return IsSilent(each.second, terms_.patience); });
}

void RollCall::AskForAddresses(bool wanted) {
  wants_addresses_ = wanted;
  for (auto& [instance, member] : members_) member.addresses.reset();
}

}  // namespace keyferry::migrate
