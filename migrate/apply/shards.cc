#include "migrate/apply/shards.h"

#include <algorithm>

#include "core/client/sentinel.h"

namespace keyferry::migrate {
namespace {

config::AofOptions AofOptionsFor(const config::Options& options, size_t shards) {
  config::AofOptions aof = options.aof;
  if (aof.max_disk_bytes) *aof.max_disk_bytes /= shards;
  if (aof.reclaim == config::Reclaim::kAuto) {
    aof.reclaim = options.target && !options.listen.address ? config::Reclaim::kDrop
                                                            : config::Reclaim::kRewrite;
  }
  return aof;
}

}  // namespace

Status Shard::Failure() const {
  const link::FeedStatus link = feed->status();
  if (link.phase == link::FeedStatus::Phase::kFailed) return link.obstacle;
  const Progress now = state ? progress() : Progress();
  return now.phase == Progress::Phase::kFailed ? now.obstacle : Status();
}

Status Shards::OpenNew() {
  const FolderRecord record = journal_.folder.record();
  for (size_t index = all().size(); index < record.shards.size(); ++index) {
    KF_ASSIGN(auto shard, Open(index, record).In(journal_.folder.ShardDir(index)));
    const std::lock_guard lock(mutex_);
    if (started_ && !shard->retired) {
      shard->feed->Start();
      StartReplayOf(*shard);
    }
    shards_.push_back(std::move(shard));
  }
  return {};
}

Result<std::unique_ptr<Shard>> Shards::Open(size_t index, const FolderRecord& record) {
  if (record.shards[index].has_written &&
      journal_.folder.files().List(journal_.folder.ShardDir(index)).status().Is(Code::kGone)) {
    return Error(Code::kFailed,
                 "it is missing, and with it the names of the keys that were written to the "
                 "target; put it back, or start again with a new --dir and --existing flush");
  }
  auto shard = std::make_unique<Shard>();
  shard->index = index;
  shard->source = record.shards[index].source;
  shard->retired = record.shards[index].slots.none();
  const bool in_cluster = !record.shards[index].node_id.empty();
  const auto locate = [this, &self = *shard,
                       in_cluster](net::Loop& loop) -> Result<config::Address> {
    if (!in_cluster) return LocateMaster(loop, endpoints_.sources[self.source]);
    // A shard that has left may be a replica of another by now, and must not be followed there.
    const net::Notifier::Subscription placed(changes_, loop);
    if (self.retired) KF_TRY(loop.Sleep(net::kForever));
    KF_TRY(loop.WaitUntil([&] { return self.placement.Get().has_value(); }, net::kForever));
    return self.placement.Get()->read_from;
  };
  const auto take_turn = [this, &self = *shard, locate](net::Loop& loop, Millis timeout) {
    // The link itself tells of a source that cannot be located.
    const Result<config::Address> server = locate(loop);
    ++self.awaiting_turn;
    auto turn = turns_.Take(loop, server.ok() ? *server : config::Address(), timeout);
    --self.awaiting_turn;
    return turn;
  };
  const config::Options& options = options_;
  const size_t active =
      std::ranges::count_if(record.shards, [](const auto& s) { return s.slots.any(); });
  KF_ASSIGN(
      shard->feed,
      link::Feed::Open(journal_.folder.files(),
                       {.dir = journal_.folder.ShardDir(index),
                        .locate = locate,
                        .aof = AofOptionsFor(options, std::max<size_t>(active, 1)),
                        .link = options.link,
                        .has_target = options.target.has_value(),
                        .listening_port = static_cast<uint16_t>(
                            options.listen.address ? options.listen.address->port + index : 0),
                        .snapshot_turn = take_turn,
                        .on_loss = [this, index](const std::string& path) {
                          return RecordLostNames(journal_.folder, index, path);
                        }}));
  if (options.target) {
    KF_ASSIGN(shard->state, ShardState::Open(journal_, index, shard->feed->store(), options,
                                             target_clock_, changes_));
  }
  return shard;
}

void Shards::StartReplayOf(Shard& shard) {
  if (!shard.state) return;
  shard.replay =
      std::make_unique<net::Worker>(fmt::format("replay-{}", shard.index),
                                    [this, &shard](net::Loop& loop) { replay_(loop, shard); });
}

void Shards::StartLinks() {
  for (Shard* shard : active()) shard->feed->Start();
}

void Shards::StartReplay() {
  for (Shard* shard : active()) {
    StartReplayOf(*shard);
  }
  const std::lock_guard lock(mutex_);
  started_ = true;
}

void Shards::Retire(Shard& shard) {
  shard.retired = true;
  shard.feed->Relocate();
  shard.replay.reset();
}

void Shards::StopReplay() {
  const std::vector<Shard*> shards = all();
  for (Shard* shard : shards) {
    if (shard->replay) shard->replay->loop().RequestStop();
  }
  for (Shard* shard : shards) shard->replay.reset();
}

std::vector<Shard*> Shards::all() const {
  const std::lock_guard lock(mutex_);
  std::vector<Shard*> shards;
  shards.reserve(shards_.size());
  for (const auto& shard : shards_) shards.push_back(shard.get());
  return shards;
}

std::vector<Shard*> Shards::active() const {
  std::vector<Shard*> shards = all();
  std::erase_if(shards, [](const Shard* shard) { return shard->retired.load(); });
  return shards;
}

void Shards::Signal(RequestQueue::Signal signal) const {
  for (Shard* shard : active()) shard->requests.Raise(signal);
}

Result<std::vector<std::pair<Shard*, KeyList>>> Shards::ByOwner(size_t source, KeyList list) const {
  std::vector<std::pair<Shard*, KeyList>> parts;
  for (Shard* shard : active()) {
    if (shard->source == source) parts.emplace_back(shard, KeyList{list.db});
  }
  const bool placed = journal_.folder.Get([&](const FolderRecord& record) {
    return std::ranges::all_of(list.keys, [&](std::string& key) {
      const size_t slot = Index(SlotOf(key));
      const auto owner = std::ranges::find_if(
          parts, [&](const auto& part) { return record.shards[part.first->index].slots[slot]; });
      if (owner != parts.end()) owner->second.keys.push_back(std::move(key));
      return owner != parts.end();
    });
  });
  if (!placed) return Error(Code::kRetry, "a slot has no shard on the source");
  std::erase_if(parts, [](const auto& part) { return part.second.keys.empty(); });
  return parts;
}

}  // namespace keyferry::migrate
