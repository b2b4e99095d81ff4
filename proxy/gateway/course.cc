#include "proxy/gateway/course.h"

#include <algorithm>

#include "core/base/log.h"

namespace keyferry::gateway {
namespace {

// Another gateway may have been told to park just before the migration went away, and a push
// meanwhile could go to a connection that it is closing.
constexpr Millis kHoldAfterLosingTouch{500};

}  // namespace

Course::Course(Clients& clients, size_t links, Millis longest_hold)
    : clients_(clients), longest_hold_(longest_hold), links_(links) {}

const GatewayOrder* Course::order(size_t link) const {
  const std::optional<GatewayOrder>& heard = links_[link].order;
  return heard ? &*heard : nullptr;
}

const GatewayOrder& Course::first() const { return *order(0); }

// A data folder that was emptied or put back must not send the clients to a side that they have
// left.
std::string Course::Objection(const Link& link, const GatewayOrder& order) const {
  if (!link.order || !has_side_) return {};
  const GatewayOrder& known = *link.order;
  const bool same = order.migration == known.migration;
  if (same ? order.switches >= known.switches
           : order.serving.address == known.serving.address && links_.size() == 1 &&
                 order.step <= SwitchStep::kTurn && serving())
    return {};
  return fmt::format(
      "it serves {}, and this is {}; restart the gateway if {} is right", known.serving.address,
      same ? "an earlier state of its migration" : "another migration", order.serving.address);
}

void Course::Hear(size_t index, const GatewayOrder& order) {
  Link& link = links_[index];
  const std::string objection = Objection(link, order);
  if (std::exchange(link.objection, objection) != objection && !objection.empty())
    log::Warn("the gateway takes no orders: {}", objection);
  if (!objection.empty()) return LoseTouch(index);
  if (link.order && link.order->migration != order.migration) switches_ = order.switches;
  link.order = order;
  link.lost.reset();
  if (index == 0 && has_side_ && order.switches == switches_ && stage_ != Stage::kRefusing)
    clients_.Use(order, false);
}

void Course::LoseTouch(size_t link) {
  if (!links_[link].lost) links_[link].lost = SteadyNow();
}

Course::Want Course::Wanted() const {
  Want want;
  for (const Link& link : links_) {
    if (!link.order) return {.known = false};
    const GatewayOrder& order = *link.order;
    // No switch can be made before the gateway has confirmed the next step.
    const bool lapsed =
        order.step == SwitchStep::kHold && link.lost && Since(*link.lost) >= kHoldAfterLosingTouch;
    if (!lapsed && order.attempt != link.given_up) want.step = std::max(want.step, order.step);
    want.agreed &= order.switches == first().switches;
    want.fenced &= order.fenced;
    want.force |= order.force;
  }
  if (!want.agreed) want.step = SwitchStep::kPark;
  return want;
}

void Course::Advance() {
  for (Stage before = stage_;; before = stage_) {
    TakeStep(Wanted());
    if (stage_ == before) return;
  }
}

void Course::TakeStep(const Want& want) {
  if (stage_ == Stage::kStarting || stage_ == Stage::kRefusing) return BeginServing(want);
  const bool must_move = want.agreed && first().switches != switches_;
  const bool must_hold = must_move || want.step >= SwitchStep::kHold;
  if (stage_ == Stage::kServing) {
    if (!must_hold) return;
    hold_began_ = SteadyNow();
    return Enter(Stage::kHolding, Aim::kHold);
  }
  if (Since(hold_began_) > longest_hold_ && want.step > SwitchStep::kPrepare) {
    EndLongHold(want);
    if (stage_ != Stage::kRefusing) hold_began_ = SteadyNow();
  } else if (stage_ == Stage::kHolding || stage_ == Stage::kParking) {
    HoldOrPark(want, must_move);
  } else if (!Arrived(true)) {
    return;
  } else if (stage_ == Stage::kLeaving) {
    switches_ = first().switches;
    clients_.Use(first(), true);
    Enter(Stage::kRebuilding, Aim::kRebuild);
  } else if (must_hold) {
    Enter(Stage::kHolding, Aim::kHold);
  } else if (want.step <= SwitchStep::kPrepare) {
    Enter(Stage::kServing, Aim::kServe);
    last_hold_ = Since(hold_began_);
    log::Info("serving {}, after a hold of {} ms", first().serving.address, last_hold_->count());
  }
}

void Course::BeginServing(const Want& want) {
  if (want.known && want.agreed && want.step < SwitchStep::kWait) {
    has_side_ = true;
    switches_ = first().switches;
    clients_.Use(first(), true);
    log::Info("serving {}", first().serving.address);
    return Enter(Stage::kServing, Aim::kServe);
  }
  const bool unheard =
      std::ranges::any_of(links_, [](const Link& link) { return link.lost.has_value(); });
  if (stage_ == Stage::kStarting && (unheard || Since(stage_began_) > longest_hold_)) {
    log::Warn("serving nobody, until the migration tells which side is serving");
    stage_ = Stage::kRefusing;
    clients_.Refuse();
  }
}

void Course::HoldOrPark(const Want& want, bool must_move) {
  if (!must_move && want.step <= SwitchStep::kTurn) return Enter(Stage::kRebuilding, Aim::kRebuild);
  if (!Arrived(must_move || want.force)) return;
  if (stage_ == Stage::kHolding) {
    if (must_move || want.step == SwitchStep::kPark) Enter(Stage::kParking, Aim::kPark);
  } else if (must_move && want.step != SwitchStep::kWait) {
    Enter(Stage::kLeaving, Aim::kLeave);
  }
}

// Once it has parked, the switch may have been made. Only a fence would then stop a write to the
// old side from being acknowledged and lost.
void Course::EndLongHold(const Want& want) {
  const bool in_doubt = stage_ == Stage::kParking && arrived_ && want.step == SwitchStep::kPark;
  if (!want.agreed || (in_doubt && !want.fenced)) {
    log::Warn("serving nobody, until the migration tells whether the switch was made");
    stage_ = Stage::kRefusing;
    return clients_.Refuse();
  }
  log::Warn("the hold has reached --max-hold, and ends");
  for (Link& link : links_) {
    if (link.order) link.given_up = link.order->attempt;
  }
}

bool Course::Arrived(bool closes_stragglers) {
  if (arrived_) return true;
  const std::string straggler = clients_.Straggler();
  if (!straggler.empty() && Since(stage_began_) < first().patience) return false;
  if (!straggler.empty() && !closes_stragglers) {
    problem_ = straggler;
    return false;
  }
  clients_.CloseStragglers();
  problem_.clear();
  return arrived_ = true;
}

void Course::Enter(Stage stage, Aim aim) {
  stage_ = stage;
  stage_began_ = SteadyNow();
  arrived_ = false;
  problem_.clear();
  clients_.Direct(aim);
}

void Course::Answer(size_t index, const std::optional<std::string>& rehearsed,
                    GatewayAnswer& answer) const {
  const Link& link = links_[index];
  answer.problem = link.objection;
  answer.objects = !link.objection.empty();
  answer.done = false;
  if (!link.order) return;
  const GatewayOrder& order = *link.order;
  answer.attempt = order.attempt;
  answer.step = order.step;
  answer.switches = order.switches;
  if (!link.objection.empty()) return;
  const bool has_nobody = stage_ == Stage::kStarting || stage_ == Stage::kRefusing;
  const auto reached = [&](Stage stage) {
    return stage_ == stage && arrived_ && switches_ == order.switches;
  };
  switch (order.step) {
    case SwitchStep::kPrepare:
      answer.problem = rehearsed.value_or("");
      answer.done = rehearsed && rehearsed->empty();
      break;
    case SwitchStep::kHold:
    case SwitchStep::kPark:
      answer.done = has_nobody || reached(Stage::kParking) ||
                    (order.step == SwitchStep::kHold && switches_ == order.switches &&
                     (reached(Stage::kHolding) || stage_ == Stage::kParking));
      answer.problem =
          link.given_up == order.attempt ? "the hold has reached its --max-hold" : problem_;
      answer.done &= answer.problem.empty();
      break;
    default:
      answer.done =
          has_nobody || reached(Stage::kRebuilding) || (serving() && switches_ == order.switches);
  }
}

std::string_view Course::state() const {
  return serving() ? "serving" : stage_ == Stage::kRefusing ? "refusing" : "holding";
}

}  // namespace keyferry::gateway
