#include "proxy/serve_replicas/info_reply.h"

#include <unistd.h>

#include <algorithm>

#include "core/base/text.h"
#include "core/resp/encode.h"

namespace keyferry::serve {
namespace {

// The first release whose stream, like ours, holds no relative expiry.
constexpr std::string_view kRedisVersion = "7.0.0";
constexpr std::string_view kNoId = "0000000000000000000000000000000000000000";

// Our place as the source's replica, in the source's offsets.
struct MasterFacts {
  config::HostPort master;
  bool linked = false;
  bool syncing = false;
  Offset received;
  Offset confirmed;  // What we acknowledge.
};

MasterFacts UpstreamOf(const ServedShard& shard) {
  using Phase = link::FeedStatus::Phase;
  MasterFacts upstream;
  link::Feed* feed = shard.feed;
  if (feed == nullptr) return upstream;
  if (const auto address = feed->address()) {
    const bool tcp = address->kind == config::Address::Kind::kTcp;
    upstream.master = tcp ? address->tcp : config::HostPort{address->path};
  }
  const link::FeedStatus status = feed->status();
  const std::optional<StreamPoint> confirmed = feed->store().confirmed();
  upstream.linked = status.phase == Phase::kStreaming;
  upstream.syncing = status.phase == Phase::kSnapshot || (upstream.linked && !confirmed);
  upstream.received = feed->store().view().received + status.offset_shift;
  if (confirmed) upstream.confirmed = confirmed->offset + status.offset_shift;
  return upstream;
}

int64_t SecondsSince(SteadyTime time) {
  return std::chrono::floor<std::chrono::seconds>(Since(time)).count();
}

class InfoLines {
 public:
  explicit InfoLines(resp::Args wanted) : wanted_(wanted) {}

  // Whether the section is wanted.
  bool Open(std::string_view title) {
    const auto covers = [title](std::string_view name) {
      return EqualsIgnoreCase(name, title) || EqualsIgnoreCase(name, "all") ||
             EqualsIgnoreCase(name, "default") || EqualsIgnoreCase(name, "everything");
    };
    if (!wanted_.empty() && std::ranges::none_of(wanted_, covers)) return false;
    text_ += fmt::format("{}# {}\r\n", text_.empty() ? "" : "\r\n", title);
    return true;
  }
  void Add(std::string_view name, std::string_view value) {
    text_ += fmt::format("{}:{}\r\n", name, Printable(value));
  }
  template <std::integral Number>
  void Add(std::string_view name, Number value) {
    Add(name, std::to_string(value));
  }

  std::string Take() { return std::move(text_); }

 private:
  resp::Args wanted_;
  std::string text_;
};

void AddServer(InfoLines& text, const ServedShard& shard) {
  text.Add("redis_version", kRedisVersion);
  text.Add("server_name", "keyferry");
  text.Add("redis_mode", "standalone");
  text.Add("process_id", getpid());
  text.Add("run_id", shard.run_id);
  text.Add("tcp_port", shard.port);
  text.Add("uptime_in_seconds", SecondsSince(shard.started));
}

void AddStats(InfoLines& text, const ServedShard& shard) {
  text.Add("total_net_repl_output_bytes", shard.sent_bytes.load());
  text.Add("sync_full", shard.full_syncs.load());
  text.Add("sync_partial_ok", shard.partial_syncs.load());
  text.Add("sync_partial_err", shard.partial_syncs_refused.load());
}

void AddUpstream(InfoLines& text, const ServedShard& shard, const MasterFacts& upstream) {
  text.Add("role", "slave");
  text.Add("master_host", upstream.master.host);
  text.Add("master_port", upstream.master.port);
  text.Add("master_link_status", upstream.linked ? "up" : "down");
  text.Add("master_last_io_seconds_ago", upstream.linked ? SecondsSince(shard.last_received) : -1);
  text.Add("master_sync_in_progress", upstream.syncing ? 1 : 0);
  text.Add("slave_read_repl_offset", upstream.received.value());
  text.Add("slave_repl_offset", upstream.confirmed.value());
  if (!upstream.linked) text.Add("master_link_down_since_seconds", SecondsSince(shard.last_linked));
  // We hold no data: Sentinel must neither promote us nor send readers here.
  text.Add("slave_priority", 0);
  text.Add("slave_read_only", 1);
  text.Add("replica_announced", 0);
}

void AddDownstream(InfoLines& text, const ServedShard& shard) {
  const std::vector<Replica> replicas = shard.roster.List();
  text.Add("connected_slaves", std::ssize(replicas));
  for (size_t i = 0; i < replicas.size(); ++i) {
    const Replica& replica = replicas[i];
    text.Add(fmt::format("slave{}", i),
             fmt::format("ip={},port={},state={},offset={},lag={}", replica.address.host,
                         replica.address.port, replica.state, replica.acked.value(),
                         SecondsSince(replica.heard)));
  }
  // After the replicas, so that none has acknowledged more than this.
  link::Feed* feed = shard.feed;
  const auto served = feed != nullptr ? feed->store().served() : std::nullopt;
  const aof::ServedView view = served.value_or(aof::ServedView{});
  const aof::Identity& identity = view.identity;
  const bool has_previous = !identity.previous_id.empty();
  text.Add("master_replid", served ? identity.id : shard.run_id);
  text.Add("master_replid2", has_previous ? identity.previous_id : kNoId);
  text.Add("master_repl_offset", view.end.value());
  text.Add("second_repl_offset", has_previous ? identity.previous_end.value() + 1 : -1);
  text.Add("repl_backlog_active", served ? 1 : 0);
  text.Add("repl_backlog_first_byte_offset", served ? view.first.value() + 1 : 0);
  text.Add("repl_backlog_histlen", view.end - view.first);
}

}  // namespace

std::string InfoText(const ServedShard& shard, resp::Args sections,
                     const std::optional<config::HostPort>& claimed_master) {
  InfoLines text(sections);
  if (text.Open("Server")) AddServer(text, shard);
  if (text.Open("Clients")) text.Add("connected_clients", shard.connections.load());
  if (text.Open("Persistence")) text.Add("loading", 0);
  if (text.Open("Stats")) AddStats(text, shard);
  if (text.Open("Replication")) {
    MasterFacts upstream = UpstreamOf(shard);
    if (claimed_master) {
      upstream.master = *claimed_master;
      upstream.linked = true;
    }
    AddUpstream(text, shard, upstream);
    AddDownstream(text, shard);
  }
  if (text.Open("Cluster")) text.Add("cluster_enabled", 0);
  return text.Take();
}

std::string RoleReply(const ServedShard& shard) {
  const MasterFacts upstream = UpstreamOf(shard);
  std::string reply = "*5\r\n";
  resp::AppendBulk(reply, "slave");
  resp::AppendBulk(reply, upstream.master.host);
  resp::AppendHeader(reply, ':', upstream.master.port);
  resp::AppendBulk(reply, upstream.syncing ? "sync" : upstream.linked ? "connected" : "connect");
  resp::AppendHeader(reply, ':', upstream.confirmed.value());
  return reply;
}

}  // namespace keyferry::serve
