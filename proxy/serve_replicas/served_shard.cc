#include "proxy/serve_replicas/served_shard.h"

#include "core/base/text.h"

namespace keyferry::serve {

Roster::Entry::Entry(Roster& roster, config::HostPort address) : roster_(roster) {
  const std::lock_guard lock(roster_.mutex_);
  place_ = roster_.replicas_.insert(roster_.replicas_.end(),
                                    {.address = std::move(address), .heard = SteadyNow()});
}

Roster::Entry::~Entry() {
  const std::lock_guard lock(roster_.mutex_);
  roster_.replicas_.erase(place_);
}

void Roster::Entry::Set(const Replica& replica) {
  const std::lock_guard lock(roster_.mutex_);
  *place_ = replica;
}

std::vector<Replica> Roster::List() const {
  const std::lock_guard lock(mutex_);
  return {replicas_.begin(), replicas_.end()};
}

ServedShard::ServedShard(config::ListenOptions listen, uint16_t own_port)
    : options(std::move(listen)),
      port(own_port),
      run_id(fmt::format("{:016x}{:016x}{:08x}", RandomId(), RandomId(), RandomId() >> 32)) {}

void ServedShard::Observe() {
  link::Feed* source = feed;
  if (source == nullptr) return;
  const Offset received = source->store().view().received;
  if (std::exchange(received_, received) != received) last_received = SteadyNow();
  if (source->status().phase == link::FeedStatus::Phase::kStreaming) last_linked = SteadyNow();
}

}  // namespace keyferry::serve
