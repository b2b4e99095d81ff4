// What a running sidecar says of itself. An empty optional is an unknown figure.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "core/base/units.h"
#include "proxy/gateway/order.h"

namespace keyferry::migrate {

// In the order of progress; the whole is as far as its slowest shard.
enum class State { kFailed, kConnecting, kSnapshot, kCatchingUp, kInSync, kDone };

std::string_view StateName(State state);

// A source that has come back with a new history and few keys, and is not followed.
struct ResetReport {
  uint64_t held_keys = 0;
  uint64_t source_keys = 0;
};

struct ShardReport {
  State state = State::kConnecting;
  std::string source;
  std::string source_server;  // Its product and version.
  std::string protocol;
  bool awaits_turn = false;  // For its snapshot.
  std::string error;
  std::optional<ResetReport> source_reset;
  std::optional<Offset> source_offset;
  std::optional<Offset> received_offset;
  std::optional<Offset> durable_offset;
  std::optional<Offset> applied_offset;
  std::optional<int64_t> lag_bytes;
  std::optional<Millis> lag;
  // The part of the lag that has not reached the AOF.
  std::optional<Millis> link_lag;
  // When the lag will be gone at the present pace; unknown if it is not shrinking.
  std::optional<Millis> catch_up;
  uint64_t full_syncs = 0;
  uint64_t disk_bytes = 0;

  uint64_t snapshot_received_bytes = 0;
  uint64_t snapshot_loaded_bytes = 0;
  std::optional<uint64_t> snapshot_total_bytes;
  uint64_t snapshot_loaded_keys = 0;

  // Counts since the process started.
  uint64_t commands_applied = 0;
  uint64_t commands_filtered = 0;
  uint64_t commands_refused = 0;  // By the target; their keys were repaired.
  uint64_t skipped = 0;           // Keys and commands, under --skip-unsupported.
  std::vector<std::string> first_skipped;
  uint64_t keys_repaired = 0;
  uint64_t keys_in_doubt = 0;

  // Each clock less ours.
  std::optional<Millis> source_clock_skew;
  std::optional<Millis> target_clock_skew;
};

struct LastVerify {
  WallTime finished;
  bool equal = false;
  bool complete = false;     // Not one of the quicker modes.
  uint64_t differences = 0;  // That it did not repair.
  bool operator==(const LastVerify&) const = default;
};

// What has been asked of the source since the process started. The bytes include the stream.
struct SourceCost {
  uint64_t commands = 0;
  uint64_t bytes_read = 0;
  uint64_t forks = 0;
};

enum class Direction { kForward, kReverse };
enum class FenceState { kNone, kUp, kDown };

// After a switch: the side that no longer serves.
struct IdleSideReport {
  std::string address;
  FenceState fence = FenceState::kNone;
  uint64_t clients = 0;
  std::vector<std::string> first_clients;
  std::vector<std::string> stray_keys;  // Quoted; the first that were written there by others.
  bool clients_unmoved = false;         // The switch was cut short before its hook had succeeded.
};

// Those of the serving side that use no gateway.
struct DirectClients {
  std::optional<uint64_t> count;
  std::vector<std::string> first;
  std::string unknown;  // Why there is no count.
};

// A cutover of several sidecars as one, from when this one has promised to go along.
struct JointReport {
  std::string id;
  std::string decider;  // The id of the migration whose own cutover is the decision.
  bool made = false;    // Here.
  WallTime pause_ends;
  bool dismissed = false;  // It is made everywhere.
};

// One of several sidecars that are seen as one.
struct SidecarRow {
  std::string name;
  std::optional<State> state;  // Nothing if it does not answer.
  std::string error;
};

struct Report {
  std::string name;  // Of a pair.
  std::string id;    // The migration's.
  uint64_t switches = 0;
  std::optional<JointReport> joint_cutover;
  State state = State::kConnecting;
  Direction direction = Direction::kForward;
  std::optional<IdleSideReport> idle_side;
  std::vector<gateway::GatewayFigures> gateways;
  std::optional<DirectClients> direct_clients;  // Only where there are gateways.
  std::string error;                            // The current obstacle.
  std::vector<std::string> warnings;
  std::string source;
  std::string target;  // Empty for a proxy.
  std::string target_server;
  std::optional<int64_t> lag_bytes;
  std::optional<Millis> lag;
  std::optional<uint64_t> source_keys;
  std::optional<uint64_t> target_keys;
  std::optional<uint64_t> target_evictions;      // Since the migration began.
  std::optional<uint64_t> max_bytes_per_second;  // Empty for no limit.
  std::optional<uint64_t> max_commands_per_second;
  std::optional<SourceCost> source_cost;  // Empty for a file.
  std::optional<LastVerify> last_verify;
  std::string uncounted;                // Why the two sides' key counts have not been compared.
  std::string known_difference;         // It stands until it is repaired or disproved.
  std::vector<std::string> source_ids;  // What the source is known by, whatever its address.
  // The source's slots that are left out; of several sidecars, those that none carries.
  std::string slots_left_out;
  bool merged = false;  // Of several sidecars.
  std::vector<SidecarRow> sidecars;
  std::vector<ShardReport> shards;
  // A process that runs a table of pairs has no addresses or shards of its own.
  bool of_pairs = false;
  std::vector<Report> pairs;
};

// Empty unless the two clocks are far enough apart to matter.
std::string SkewWarning(std::optional<Millis> source_skew, std::optional<Millis> target_skew);
// For the first shard of which that is so.
std::string SkewWarning(const Report& report);

}  // namespace keyferry::migrate
