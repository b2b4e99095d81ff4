#include "migrate/reconcile/watch/source_watch.h"

#include <algorithm>

#include "core/base/log.h"
#include "core/client/sentinel.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kSourceTimeout = std::chrono::seconds(2);

// The records as they are after `layouts`. Gives each layout's place among them.
std::vector<size_t> Apply(std::vector<ShardRecord>& records, size_t source,
                          const std::vector<ShardLayout>& layouts) {
  const auto matches = MatchShards(records, source, layouts);
  for (ShardRecord& record : records) {
    if (record.source == source) record.slots.reset();
  }
  std::vector<size_t> places;
  for (size_t i = 0; i < layouts.size(); ++i) {
    places.push_back(matches[i].value_or(records.size()));
    if (!matches[i]) records.push_back({.source = source});
    records[places.back()].node_id = layouts[i].id;
    records[places.back()].slots = layouts[i].slots;
  }
  return places;
}

}  // namespace

std::vector<std::optional<size_t>> MatchShards(const std::vector<ShardRecord>& records,
                                               size_t source,
                                               const std::vector<ShardLayout>& layouts) {
  std::vector<std::optional<size_t>> matches(layouts.size());
  std::vector<size_t> free;
  for (size_t r = 0; r < records.size(); ++r) {
    if (records[r].source != source || records[r].slots.none()) continue;
    const auto same = std::ranges::find(layouts, records[r].node_id, &ShardLayout::id);
    if (same == layouts.end()) {
      free.push_back(r);
    } else {
      matches[same - layouts.begin()] = r;
    }
  }
  for (size_t i = 0; i < layouts.size(); ++i) {
    if (matches[i] || free.empty()) continue;
    const auto overlap = [&](size_t r) { return (records[r].slots & layouts[i].slots).count(); };
    const auto best = std::ranges::max_element(free, std::less(), overlap);
    if (overlap(*best) == 0) continue;
    matches[i] = *best;
    free.erase(best);
  }
  return matches;
}

std::vector<std::string> NodesOf(const Topology& topology) {
  std::vector<std::string> nodes;
  if (!topology.cluster) return nodes;
  for (const ShardLayout& shard : topology.shards) {
    nodes.push_back(shard.master.ToString());
    for (const config::Address& replica : shard.replicas) nodes.push_back(replica.ToString());
  }
  std::ranges::sort(nodes);
  return nodes;
}

Status SourceWatch::Poll() {
  Status first_error;
  for (size_t source = 0; source < endpoints_.sources.size(); ++source) {
    const bool cluster = journal_.folder.Get(
        [&](const FolderRecord& r) { return !r.sources[source].nodes.empty(); });
    const Status polled = cluster ? PollCluster(source) : FollowSentinel(source);
    if (first_error.ok()) first_error = polled;
  }
  return first_error;
}

Status SourceWatch::FollowSentinel(size_t source) {
  if (endpoints_.sources[source].kind != config::Address::Kind::kSentinel) return {};
  KF_ASSIGN(const config::Address master,
            LocateMaster(loop_, endpoints_.sources[source]).In("source"));
  for (Shard* shard : shards_.active()) {
    const auto current = shard->feed->address();
    if (shard->source == source && current && current->ToString() != master.ToString()) {
      shard->feed->Relocate();
    }
  }
  return {};
}

Status SourceWatch::PollCluster(size_t source) {
  std::unique_ptr<RedisClient>& cluster = clusters_[source];
  if (!cluster) {
    KF_ASSIGN(cluster, endpoints_.ConnectSource(loop_, source, kSourceTimeout));
  }
  if (!cluster->cluster()) return Error(Code::kRetry, "{} is no longer a cluster", cluster->name());
  KF_TRY(cluster->CheckIdle());
  KF_TRY(cluster->Refresh(true));
  return Adopt(source, cluster->topology());
}

Status SourceWatch::Adopt(size_t source, const Topology& topology) {
  const SlotSet& share = journal_.selection.slots();
  std::vector<ShardLayout> layouts = topology.shards;
  for (ShardLayout& layout : layouts) layout.slots &= share;
  std::erase_if(layouts, [](const ShardLayout& layout) { return layout.slots.none(); });

  const std::vector<ShardRecord> before = journal_.folder.Get(&FolderRecord::shards);
  std::vector<ShardRecord> after = before;
  const std::vector<size_t> places = Apply(after, source, layouts);
  SlotSet moved;
  SlotSet claimed;
  for (const ShardLayout& layout : layouts) claimed |= layout.slots;
  for (size_t i = 0; i < before.size(); ++i) moved |= before[i].slots ^ after[i].slots;
  // In a failover, the old master steps down before everyone has heard of the new one.
  if ((moved & ~claimed).any() || layouts.empty()) {
    return Error(Code::kRetry, "no node of the source claims slots {}",
                 FormatSlots((layouts.empty() ? share : moved) & ~claimed));
  }
  const auto unsettle = [&] {
    if (!endpoints_.target) return Status();
    return journal_.pending_sweep.Add(moved | (topology.moving & share),
                                      "slots have moved on the source");
  };
  KF_TRY(unsettle());
  KF_TRY(journal_.folder.Update([&](FolderRecord& record) {
    Apply(record.shards, source, layouts);
    record.sources[source].nodes = NodesOf(topology);
  }));
  // At once: if the rest fails, the next poll finds that nothing has moved.
  if (moved.any()) shards_.Signal(RequestQueue::kNewSlots);
  KF_TRY(shards_.OpenNew());

  const std::vector<Shard*> shards = shards_.all();
  for (size_t i = 0; topology.cluster && i < layouts.size(); ++i)
    Place(*shards[places[i]], layouts[i]);
  for (Shard* shard : shards_.active()) {
    if (after[shard->index].slots.any()) continue;
    log::Info("shard {} has left the source", shard->index);
    shards_.Retire(*shard);
  }
  shards_.changes().Notify();
  // Again, for a sweep that began while the shards still had their old slots.
  return unsettle();
}

void SourceWatch::Place(Shard& shard, const ShardLayout& layout) const {
  const auto old = shard.placement.Get();
  Placement placement{layout.master, layout.master};
  if (options_.from_replicas && !layout.replicas.empty()) {
    const auto kept = std::ranges::find_if(layout.replicas, [&](const config::Address& replica) {
      return old && replica.tcp == old->read_from.tcp;
    });
    placement.read_from = kept != layout.replicas.end() ? *kept : layout.replicas.front();
  }
  shard.placement.Set(placement);
  if (!old || old->read_from.tcp == placement.read_from.tcp) return;
  log::Info("shard {} is now read from {}", shard.index, placement.read_from.ToString());
  shard.feed->Relocate();
}

}  // namespace keyferry::migrate
