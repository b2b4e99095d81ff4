#include "migrate/check/survey.h"

#include <algorithm>

#include "proxy/base/text.h"

namespace keyferry::migrate::check {
namespace {

// Nil where the server refuses.
Result<net::Reply> Ask(Node& node, std::initializer_list<std::string_view> args) {
  KF_ASSIGN(net::Reply reply, node.Send({args.begin(), args.size()}));
  return reply.is_error() ? net::Reply() : std::move(reply);
}

Result<Master> SurveyOne(Node& node) {
  Master master{.name = node.name(), .address = node.address()};
  KF_ASSIGN(const net::Reply info, Ask(node, {"INFO"}));
  master.info = resp::Info(info.text);
  master.asked = SteadyNow();

  const WallTime before = WallNow();
  KF_ASSIGN(const net::Reply time, Ask(node, {"TIME"}));
  if (const auto theirs = ParseTime(time[0].text, time[1].text)) {
    master.skew = *theirs - (before + Since(master.asked) / 2);
  }
  KF_ASSIGN(const net::Reply modules, Ask(node, {"MODULE", "LIST"}));
  const bool too_old = !info.text.empty() && master.info.version() < resp::Version{4, 0};
  if (modules.type == net::Reply::Type::kArray || too_old) {
    std::set<std::string>& names = master.modules.emplace();
    for (const net::Reply& module : modules.elements)
      names.insert(Printable(FieldOf(module, "name")));
  }
  if (master.modules && master.modules->contains("vectorset")) {
    KF_ASSIGN(const net::Reply calls, Ask(node, {"INFO", "commandstats"}));
    master.has_run_vadd = !resp::Info(calls.text).Text("cmdstat_VADD").empty();
  }
  KF_ASSIGN(const net::Reply limits, Ask(node, {"CONFIG", "GET", "client-output-buffer-limit"}));
  if (!limits[1].text.empty()) master.output_buffer_limits = limits[1].text;
  KF_ASSIGN(const net::Reply events, Ask(node, {"CONFIG", "GET", "notify-keyspace-events"}));
  if (!events.elements.empty()) master.keyspace_events = events[1].text;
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

Status Survey(Servers& servers, Masters& masters) {
  for (size_t i = 0; i < servers.masters().size(); ++i) {
    KF_ASSIGN(Master master, SurveyOne(*servers.masters()[i]));
    master.share = static_cast<double>(servers.topology().shards[i].slots.count()) / kSlots;
    masters.push_back(std::move(master));
  }
  return {};
}

Status MeasureWrites(Servers& servers, Masters& masters) {
  for (Node* node : servers.masters()) {
    const auto master = std::ranges::find(masters, node->name(), &Master::name);
    if (master == masters.end()) continue;
    KF_ASSIGN(const net::Reply info, Ask(*node, {"INFO"}));
    const std::chrono::duration<double> window = SteadyNow() - master->asked;
    if (const auto bytes = BytesWritten(master->info, resp::Info(info.text))) {
      master->written_per_second =
          static_cast<uint64_t>(static_cast<double>(*bytes) / window.count());
    }
  }
  return {};
}

}  // namespace keyferry::migrate::check
