// Which side a gateway serves, and when it holds its clients. It has no sockets.
#pragma once

#include <vector>

#include "core/base/clock.h"
#include "proxy/gateway/order.h"

namespace keyferry::gateway {

// What each connection is to work towards.
enum class Aim {
  kServe,
  kHold,     // Nothing in flight, but for a blocked command.
  kPark,     // No blocked command on the server, and all messages so far received.
  kLeave,    // No server.
  kRebuild,  // Listening again, if it was.
};

class Course {
 public:
  class Clients {
   public:
    virtual ~Clients() = default;
    virtual void Direct(Aim aim) = 0;
    // One that has not reached the aim; empty if all have.
    virtual std::string Straggler() = 0;
    virtual void CloseStragglers() = 0;
    // With `switched`, none of them has a server.
    virtual void Use(const GatewayOrder& order, bool switched) = 0;
    // Closes them all, and takes no new ones until the next Use.
    virtual void Refuse() = 0;
  };

  // There is a link to each sidecar of the migration.
  Course(Clients& clients, size_t links, Millis longest_hold);

  void Hear(size_t link, const GatewayOrder& order);
  void LoseTouch(size_t link);
  // For calling after any event, and now and then.
  void Advance();
  // Fills in all but the figures. `rehearsed` is the outcome of the rehearsal, once there is one.
  void Answer(size_t link, const std::optional<std::string>& rehearsed,
              GatewayAnswer& answer) const;

  [[nodiscard]] bool serving() const { return stage_ == Stage::kServing; }
  [[nodiscard]] std::string_view state() const;
  [[nodiscard]] std::optional<Millis> last_hold() const { return last_hold_; }
  // Null before the first.
  [[nodiscard]] const GatewayOrder* order(size_t link) const;

 private:
  enum class Stage { kStarting, kRefusing, kServing, kHolding, kParking, kLeaving, kRebuilding };
  struct Link {
    std::optional<GatewayOrder> order;
    std::optional<SteadyTime> lost;
    std::string given_up;  // An attempt that has taken too long.
    std::string objection;
  };
  // All the orders together.
  struct Want {
    bool known = true;
    bool agreed = true;
    bool fenced = true;
    bool force = false;
    SwitchStep step = SwitchStep::kServe;
  };

  [[nodiscard]] Want Wanted() const;
  [[nodiscard]] std::string Objection(const Link& link, const GatewayOrder& order) const;
  [[nodiscard]] const GatewayOrder& first() const;
  void TakeStep(const Want& want);
  void BeginServing(const Want& want);
  void HoldOrPark(const Want& want, bool must_move);
  void EndLongHold(const Want& want);
  bool Arrived(bool closes_stragglers);
  void Enter(Stage stage, Aim aim);

  Clients& clients_;
  const Millis longest_hold_;
  std::vector<Link> links_;
  Stage stage_ = Stage::kStarting;
  SteadyTime stage_began_ = SteadyNow();
  SteadyTime hold_began_;
  bool arrived_ = false;
  bool has_side_ = false;
  uint64_t switches_ = 0;
  std::string problem_;
  std::optional<Millis> last_hold_;
};

}  // namespace keyferry::gateway
