// What a migration and a gateway tell each other. The gateway asks, and says how far it has got;
// the answer comes as soon as there is a new order, and after a second at the latest.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "core/base/units.h"

namespace keyferry::gateway {

inline constexpr Millis kBetweenOrders = std::chrono::seconds(1);
// Either end has then lost touch with the other.
inline constexpr Millis kLongestSilence = std::chrono::seconds(3);

// Of the orders of several sidecars, the one that is last here counts.
enum class SwitchStep {
  kServe,
  kPrepare,  // Try the clients' logins on the idle side.
  kTurn,     // Rebuild the sessions on the side that is serving, and go on holding.
  kWait,     // A switch was cut short, and that side may still be fenced: release nobody yet.
  kHold,     // Pass on no more commands, and wait for the replies in flight.
  kPark,  // Take blocked commands off the server. Once that is confirmed, the switch may be made.
};

struct SideNode {
  std::string address;  // As the migration connects to it.
  std::string ip;
  std::string slots;  // Of its shard.
  bool master = true;
  bool operator==(const SideNode&) const = default;
};

// A deployment, without any login.
struct SideLayout {
  std::string address;  // Empty while it is not known.
  bool tls = false;
  std::string tls_server_name;
  bool whole_seconds = false;   // It takes no fractions in a timeout.
  std::vector<SideNode> nodes;  // Only a cluster has any.
  bool operator==(const SideLayout&) const = default;
};

struct GatewayOrder {
  std::string migration;  // Its id.
  uint64_t switches = 0;
  std::string attempt;  // Names one try at a switch.
  SwitchStep step = SwitchStep::kServe;
  Millis patience{1000};  // For one client, at one step.
  bool force = false;     // A client that cannot be held is closed.
  bool fenced = false;    // The side that is left will refuse writes.
  bool wants_addresses = false;
  SideLayout serving;
  SideLayout idle;
};

struct GatewayFigures {
  std::string name;
  std::string listen;
  std::string state;
  std::string serving;
  uint64_t clients = 0;
  uint64_t closed = 0;  // Clients that could not be moved.
  uint64_t refused = 0;
  std::optional<Millis> last_hold;
};

struct GatewayAnswer {
  std::string instance;   // Of the process.
  uint64_t sequence = 0;  // Of its questions, which may overtake each other.
  GatewayFigures figures;
  bool leaving = false;

  // The last order that it heard, and what has come of it.
  std::string attempt;
  SwitchStep step = SwitchStep::kServe;
  uint64_t switches = 0;
  bool done = false;
  std::string problem;
  bool has_subscribers = false;  // Told only with a hold that is done.
  bool objects = false;          // It takes no orders from this migration.

  // The local ends of its connections to servers, if they were wanted.
  std::optional<std::vector<std::string>> addresses;
};

}  // namespace keyferry::gateway
