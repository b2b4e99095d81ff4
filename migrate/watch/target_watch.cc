#include "migrate/watch/target_watch.h"

#include <algorithm>
#include <cmath>

#include "migrate/watch/source_watch.h"
#include "proxy/base/log.h"
#include "proxy/base/text.h"
#include "proxy/net/sentinel.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kTargetTimeout = std::chrono::seconds(2);
// A flush of ours is counted before it is sent. One that stays missing this long never ran, or
// the server's statistics were reset.
constexpr Millis kFlushPatience = std::chrono::seconds(15);

int64_t Calls(const resp::Info& info, std::string_view line) {
  return ParseInt(info.Item(line, "calls")).value_or(0) -
         ParseInt(info.Item(line, "failed_calls")).value_or(0);
}

std::string EvictionWarning(const Node& master, const resp::Info& info) {
  const std::string_view policy = info.Text("maxmemory_policy");
  if (policy.empty() || policy == "noeviction") return {};
  return fmt::format(
      "{} has maxmemory-policy {}, and may evict migrated keys{}; set it to "
      "noeviction until the cutover",
      master.name(), Printable(policy),
      info.Number("maxmemory") == 0 ? " once maxmemory is set" : "");
}

}  // namespace

std::string IdentityOf(const resp::Info& info) {
  // A cluster's node may have been a replica since we last looked, and have lost writes that way.
  // On a lone server the checkpoint shows that.
  const bool cluster = info.Text("cluster_enabled") == "1";
  return Printable(info.Text("run_id")) +
         (cluster ? "/" + Printable(info.Text("master_replid")) : "");
}

std::string SkewWarning(std::optional<Millis> source_skew, std::optional<Millis> target_skew) {
  if (!source_skew || !target_skew) return {};
  const double ahead = std::chrono::duration<double>(*target_skew - *source_skew).count();
  if (std::abs(ahead) < 1) return {};
  return fmt::format(
      "the target's clock is {:.1f} s {} the source's, so after the cutover keys expire that much "
      "{}",
      std::abs(ahead), ahead > 0 ? "ahead of" : "behind", ahead > 0 ? "sooner" : "later");
}

Status TargetWatch::Connect() {
  const config::Address& address = *shared_.options.target;
  if (target_ && address.kind == config::Address::Kind::kSentinel) {
    KF_ASSIGN(const config::Address master, net::Locate(loop_, address).In("target"));
    if (master.ToString() != target_->AnyMaster().address().ToString()) {
      log::Info("the target's master is now {}", master.ToString());
      target_.reset();
      shards_.Signal(Mailbox::kReconnect);
    }
  }
  if (!target_) {
    KF_ASSIGN(target_, shared_.ConnectTarget(loop_, {.timeout = kTargetTimeout}));
  }
  KF_TRY(target_->CheckIdle());
  return target_->Refresh(true);
}

Status TargetWatch::Poll() {
  KF_TRY(Connect());
  const Topology& topology = target_->topology();
  Sightings seen;
  Status first_error;
  for (size_t i = 0; i < topology.shards.size(); ++i) {
    const Status looked = Look(*target_->masters()[i], topology.shards[i].slots, seen);
    if (first_error.ok()) first_error = looked;
  }
  if (seen.empty()) return first_error;
  Publish(seen);
  KF_TRY(Compare(seen, first_error.ok()));
  return first_error;
}

Status TargetWatch::Look(Node& master, const SlotSet& slots, Sightings& seen) {
  KF_ASSIGN(const resp::Info info, master.Info("all"));
  if (info.Text("loading") == "1")
    return Error(Code::kRetry, "{} is loading its data", master.name());
  if (info.Text("role") == "slave") {
    return Error(Code::kRetry, "{} is a read-only replica", master.name());
  }
  const SteadyTime asked = SteadyNow();
  const WallTime before = WallNow();
  KF_ASSIGN(const WallTime time, master.Time());
  seen[IdentityOf(info)] = {
      {slots, info.Number("evicted_keys").value_or(0), Calls(info, "cmdstat_restore-asking"),
       Calls(info, "cmdstat_flushall") + Calls(info, "cmdstat_flushdb")},
      TargetClock::LeadOf(time, asked),
      time - (before + Since(asked) / 2),
      EvictionWarning(master, info)};
  return {};
}

void TargetWatch::Publish(const Sightings& seen) {
  const Sighting& ahead = std::ranges::max_element(seen, std::less(), [](const auto& s) {
                            return s.second.lead;
                          })->second;
  shared_.target_clock.Set(ahead.lead);
  TargetFacts facts{.clock_skew = ahead.skew};
  for (const auto& [identity, sighting] : seen) {
    if (facts.eviction_warning.empty()) facts.eviction_warning = sighting.eviction_warning;
  }
  if (!facts.eviction_warning.empty() && facts.eviction_warning != facts_.Get().eviction_warning) {
    log::Warn("{}", facts.eviction_warning);
  }
  facts_.Set(facts);
}

// `now` becomes the count to remember.
bool TargetWatch::FlushedByOthers(const std::string& identity, int64_t before, int64_t& now) {
  if (now >= before) {
    flushes_low_since_.erase(identity);
  } else if (Since(flushes_low_since_.try_emplace(identity, SteadyNow()).first->second) <
             kFlushPatience) {
    now = before;
  }
  return now > before;
}

Status TargetWatch::Compare(const Sightings& seen, bool all_seen) {
  // Read after the servers' counts, so that each flush of ours that they include is in it.
  const FolderRecord old = shared_.folder.record();
  std::map<std::string, TargetRecord> masters;
  if (!all_seen) masters = old.target_masters;
  SlotSet moved;
  SlotSet replaced;
  uint64_t evicted = 0;
  bool flushed = false;
  for (const auto& [identity, sighting] : seen) {
    TargetRecord& now = masters[identity] = sighting.record;
    now.flushes -= old.own_flushes;
    const auto known = old.target_masters.find(identity);
    if (known == old.target_masters.end()) {
      if (!old.target_masters.empty()) replaced |= now.slots;
      continue;
    }
    // MIGRATE shifts a deadline by the time that it takes, and a slot may have gone and come back.
    moved |= now.imports != known->second.imports ? now.slots : now.slots & ~known->second.slots;
    if (now.imports != known->second.imports) moved |= target_->topology().moving;
    evicted += std::max<int64_t>(now.evictions - known->second.evictions, 0);
    flushed |= FlushedByOthers(identity, known->second.flushes, now.flushes);
  }

  if (!shared_.selection.prefix().empty()) {
    // The target's slots are then not the keys' own.
    for (SlotSet* slots : {&replaced, &moved}) *slots = slots->any() ? AllSlots() : SlotSet();
  }
  const SlotSet& share = shared_.selection.slots();
  KF_TRY(shared_.unsettled.Add(replaced & share, "the target has restarted or failed over"));
  KF_TRY(shared_.unsettled.Add(moved & share, "slots have moved on the target"));
  KF_TRY(shared_.folder.Update([&](FolderRecord& record) {
    record.target_masters = masters;
    record.target.nodes = NodesOf(target_->topology());
    record.evictions += evicted;
    record.evictions_mended &= evicted == 0;
    for (ShardRecord& shard : record.shards) shard.must_reload |= flushed;
  }));
  if (evicted > 0 && old.evictions_mended) log::Warn("the target has evicted {} keys", evicted);
  if (flushed) {
    log::Warn("someone has flushed the target, so all keys are written again");
    shards_.Signal(Mailbox::kReload);
  }
  return {};
}

}  // namespace keyferry::migrate
