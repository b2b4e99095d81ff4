#include "migrate/preflight/checks/survey.h"

#include <algorithm>

#include "core/base/text.h"

namespace keyferry::migrate::check {
namespace {

Result<Master> SurveyOne(Node& node) {
  Master master{.name = node.name(), .address = node.address()};
  KF_ASSIGN(const Reply info, node.CallIfAllowed({"INFO"}));
  master.info = resp::Info(info.text());
  master.asked = SteadyNow();

  const WallTime before = WallNow();
  KF_ASSIGN(const Reply time, node.CallIfAllowed({"TIME"}));
  if (const auto theirs = time.Time()) {
    master.skew = *theirs - (before + Since(master.asked) / 2);
  }
  KF_ASSIGN(const Reply modules, node.CallIfAllowed({"MODULE", "LIST"}));
  const bool too_old = !info.text().empty() && master.info.version() < resp::Version{4, 0};
  if (modules.type() == Reply::Type::kArray || too_old) {
    std::set<std::string>& names = master.modules.emplace();
    for (const Reply& module : modules) names.insert(Printable(module.Field("name").text()));
  }
  if (master.modules && master.modules->contains("vectorset")) {
    KF_ASSIGN(const Reply calls, node.CallIfAllowed({"INFO", "commandstats"}));
    master.has_run_vadd = !resp::Info(calls.text()).Text("cmdstat_VADD").empty();
  }
  KF_ASSIGN(const Reply limits,
            node.CallIfAllowed({"CONFIG", "GET", "client-output-buffer-limit"}));
  if (!limits[1].text().empty()) master.output_buffer_limits = limits[1].text();
  KF_ASSIGN(const Reply events, node.CallIfAllowed({"CONFIG", "GET", "notify-keyspace-events"}));
  if (events.size() > 0) master.keyspace_events = events[1].text();
  KF_ASSIGN(const Reply diskless, node.CallIfAllowed({"CONFIG", "GET", "repl-diskless-sync"}));
  if (diskless[1].text() != "yes") return master;
  KF_ASSIGN(const Reply delay, node.CallIfAllowed({"CONFIG", "GET", "repl-diskless-sync-delay"}));
  master.snapshot_delay = std::chrono::seconds(ParseInt<uint16_t>(delay[1].text()).value_or(0));
  return master;
}

std::optional<int64_t> Growth(const resp::Info& before, const resp::Info& after,
                              std::string_view name) {
  const auto from = before.Number(name);
  const auto to = after.Number(name);
  if (!from || !to || *from < 0 || *to < *from) return std::nullopt;
  return *to - *from;
}

std::optional<int64_t> BytesWritten(const resp::Info& before, const resp::Info& after) {
  if (before.Text("repl_backlog_active") == "1") return Growth(before, after, "master_repl_offset");
  // The offset stands still until there has been a replica. All that clients send is then the best
  // figure, though it includes their reads.
  if (Growth(before, after, "rdb_changes_since_last_save") == 0) return 0;
  return Growth(before, after, "total_net_input_bytes");
}

}  // namespace

uint64_t Master::data_bytes() const {
  const auto figure = [&](std::string_view field) {
    return static_cast<uint64_t>(std::max<int64_t>(info.Number(field).value_or(0), 0));
  };
  const uint64_t used = figure("used_memory");
  const uint64_t overhead = figure("used_memory_startup") + figure("mem_replication_backlog") +
                            figure("mem_clients_slaves") + figure("mem_clients_normal");
  return used - std::min(used, overhead);
}

Status Survey(RedisClient& servers, Masters& masters) {
  const size_t first = masters.size();
  masters.resize(first + servers.masters().size());
  return servers.ForEachMaster([&](Node& node, size_t i) -> Status {
    KF_ASSIGN(masters[first + i], SurveyOne(node));
    masters[first + i].share =
        static_cast<double>(servers.topology().shards[i].slots.count()) / kSlots;
    return {};
  });
}

Status MeasureWrites(RedisClient& servers, Masters& masters) {
  for (Node* node : servers.masters()) {
    const auto master = std::ranges::find(masters, node->name(), &Master::name);
    if (master == masters.end()) continue;
    KF_ASSIGN(const Reply info, node->CallIfAllowed({"INFO"}));
    const std::chrono::duration<double> window = SteadyNow() - master->asked;
    if (const auto bytes = BytesWritten(master->info, resp::Info(info.text()))) {
      master->written_per_second =
          static_cast<uint64_t>(static_cast<double>(*bytes) / window.count());
    }
  }
  return {};
}

}  // namespace keyferry::migrate::check
