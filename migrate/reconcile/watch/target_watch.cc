#include "migrate/reconcile/watch/target_watch.h"

#include <algorithm>

#include "core/base/log.h"
#include "core/base/text.h"
#include "core/client/sentinel.h"
#include "migrate/reconcile/watch/source_watch.h"
#include "migrate/report/wording.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kTargetTimeout = std::chrono::seconds(2);
// A flush of ours is counted before it is sent. One that stays missing this long never ran, or
// the server's statistics were reset.
constexpr Millis kFlushTimeout = std::chrono::seconds(15);

// Expiries that go on beyond this are taken to be of someone else's keys.
constexpr size_t kMostExpirySweeps = 3;
constexpr Millis kExpirySweepWindow = std::chrono::minutes(10);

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

// Until then, what happens to its keys is none of our business.
bool TargetWatch::IsNotOursYet(const FolderRecord& record) const {
  return record.flush_pending || (journal_.ownership.inherited &&
                                  std::ranges::none_of(record.shards, &ShardRecord::has_written));
}

Status TargetWatch::Connect() {
  const config::Address& address = *endpoints_.target;
  if (target_ && address.kind == config::Address::Kind::kSentinel) {
    KF_ASSIGN(const config::Address master, LocateMaster(loop_, address).In("target"));
    if (master.ToString() != target_->AnyMaster().address().ToString()) {
      log::Info("the target's master is now {}", master.ToString());
      target_.reset();
      shards_.Signal(RequestQueue::kReconnect);
    }
  }
  if (!target_) {
    KF_ASSIGN(target_, endpoints_.ConnectTarget(loop_, {.timeout = kTargetTimeout}));
  }
  KF_TRY(target_->CheckIdle());
  return target_->Refresh(true);
}

Status TargetWatch::Poll() {
  Status looked = LookAtAll();
  if (!looked.ok() && !looked.Is(Code::kNoSpace))
    facts_.With([](TargetFacts& facts) { facts.clock_skew.reset(); });
  return looked;
}

Status TargetWatch::LookAtAll() {
  KF_TRY(Connect());
  const Topology& topology = target_->topology();
  Guarded<Sightings> sightings;
  Status first_error = target_->ForEachMaster([&](Node& master, size_t i) -> Status {
    KF_ASSIGN(auto sighting, Look(master, topology.shards[i].slots));
    sightings.With([&](Sightings& all) { all.insert(std::move(sighting)); });
    return {};
  });
  Sightings seen = sightings.Get();
  if (seen.empty()) return first_error;
  Publish(seen);
  KF_TRY(Compare(seen, first_error.ok()));
  last_seen_ = std::move(seen);
  return first_error;
}

Result<TargetWatch::Sightings::value_type> TargetWatch::Look(Node& master, const SlotSet& slots) {
  KF_ASSIGN(const resp::Info info, master.Info("all"));
  if (info.Text("loading") == "1")
    return Error(Code::kRetry, "{} is loading its data", master.name());
  if (info.Text("role") == "slave") {
    return Error(Code::kRetry, "{} is a read-only replica", master.name());
  }
  const SteadyTime asked = SteadyNow();
  const WallTime before = WallNow();
  KF_ASSIGN(const WallTime time, master.Time());
  Sighting sighting = {
      {slots, info.Number("evicted_keys").value_or(0), Calls(info, "cmdstat_restore-asking"),
       Calls(info, "cmdstat_flushall") + Calls(info, "cmdstat_flushdb"),
       Calls(info, "cmdstat_flushall"),
       info.Number("expired_keys").value_or(0) + info.Number("expired_subkeys").value_or(0) +
           info.Number("expired_fields").value_or(0)},
      TargetClock::LeadOf(time, asked),
      time - (before + Since(asked) / 2),
      EvictionWarning(master, info),
      info.key_counts(),
      info.version() != resp::Version() ? Printable(info.product()) : ""};
  return Sightings::value_type(IdentityOf(info), std::move(sighting));
}

void TargetWatch::Publish(const Sightings& seen) {
  const Sighting& ahead = std::ranges::max_element(seen, std::less(), [](const auto& s) {
                            return s.second.lead;
                          })->second;
  target_clock_.Set(ahead.lead);
  std::string warning;
  for (const auto& [identity, sighting] : seen) {
    if (warning.empty()) warning = sighting.eviction_warning;
  }
  if (!warning.empty() && warning != facts_.Get().eviction_warning) log::Warn("{}", warning);
  facts_.With([&](TargetFacts& facts) {
    facts.clock_skew = ahead.skew;
    facts.product = ahead.product;
    facts.eviction_warning = warning;
  });
}

// `now` becomes the count to remember.
bool TargetWatch::FlushedByOthers(const std::string& identity, int64_t before, int64_t& now) {
  if (now >= before) {
    flushes_low_since_.erase(identity);
  } else if (Since(flushes_low_since_.try_emplace(identity, SteadyNow()).first->second) <
             kFlushTimeout) {
    now = before;
  }
  return now > before;
}

// The server counts FLUSHDB calls, but does not say of which database.
TargetWatch::Flush TargetWatch::JudgeFlush(const std::string& identity, const Sighting& now,
                                           int64_t flushes) const {
  const auto before = last_seen_.find(identity);
  if (before == last_seen_.end()) return Flush::kUnknown;
  const std::set<Db> ours = journal_.ownership.databases();
  for (const auto& [db, count] : before->second.key_counts) {
    const auto left = now.key_counts.find(db);
    if (left != now.key_counts.end() && left->second > count / 2) continue;
    if (ours.contains(db)) return Flush::kOfOurs;
    if (left == now.key_counts.end()) --flushes;
  }
  return flushes > 0 ? Flush::kUnknown : Flush::kOfOthersKeys;
}

// No key of ours expires on the target unless a shard came too late to hold it, which the shard
// finds out by itself. Any other expiry shows a clock that jumped between two looks. The counts in
// `masters` stay as they were until the new ones have been judged.
Status TargetWatch::JudgeExpiries(const Sightings& seen, const FolderRecord& old,
                                  std::map<std::string, TargetRecord>& masters) {
  const auto accounted = [&](const std::string& identity) {
    const auto known = old.target_masters.find(identity);
    return known == old.target_masters.end() || IsNotOursYet(old) ? -1 : known->second.expiries;
  };
  Expiries now{.read = SteadyNow()};
  for (const auto& [identity, sighting] : seen) {
    if (accounted(identity) < 0 || sighting.record.expiries <= accounted(identity)) continue;
    now.counts[identity] = sighting.record.expiries;
    masters[identity].expiries = accounted(identity);
  }
  if (!unjudged_ && now.counts.empty()) expiries_judged_ = now.read - kTargetTimeout;
  if (!unjudged_ && !now.counts.empty()) unjudged_ = std::move(now);
  bool cron_ran = true;
  bool late = false;
  for (const Shard* shard : shards_.active()) {
    const Progress progress = shard->progress();
    cron_ran &= unjudged_ && progress.cron_ran >= unjudged_->read;
    late |= progress.late >= expiries_judged_;
  }
  if (unjudged_ && cron_ran) {
    int64_t count = 0;
    for (const auto& [identity, expiries] : unjudged_->counts) {
      count += expiries - accounted(identity);
      // Others' keys may expire all the time, and each change of the record costs a sync.
      if (masters.contains(identity) && !old.target_shared) masters[identity].expiries = expiries;
    }
    if (!late) KF_TRY(DistrustExpiries(count));
    expiries_judged_ = std::exchange(unjudged_, std::nullopt)->read - kTargetTimeout;
  }
  facts_.With([&](TargetFacts& facts) { facts.expiries_unjudged = unjudged_.has_value(); });
  return {};
}

Status TargetWatch::DistrustExpiries(int64_t count) {
  std::erase_if(expiry_sweeps_, [](SteadyTime then) { return Since(then) > kExpirySweepWindow; });
  if (journal_.folder.Get(&FolderRecord::target_shared) ||
      expiry_sweeps_.size() >= kMostExpirySweeps) {
    facts_.With([](TargetFacts& facts) {
      facts.expiry_warning =
          "keys expire on the target that seem to be someone else's, so a jump of its clock would "
          "go unnoticed; run `keyferry verify` before the cutover";
    });
    return {};
  }
  expiry_sweeps_.push_back(SteadyNow());
  return journal_.pending_sweep.Add(
      journal_.selection.slots(),
      fmt::format("the target has expired {} by itself", KeysInWords(count)));
}

Status TargetWatch::Compare(const Sightings& seen, bool all_seen) {
  // Read after the servers' counts, so that each flush of ours that they include is in it.
  FolderRecord old = journal_.folder.record();
  for (const std::string& run_id : facts_.Get().given_backlogs) {
    const auto before = old.target_masters.lower_bound(run_id);
    const auto now = seen.lower_bound(run_id);
    if (before == old.target_masters.end() || !before->first.starts_with(run_id) ||
        now == seen.end() || !now->first.starts_with(run_id) || now->first == before->first) {
      continue;
    }
    old.target_masters[now->first] = old.target_masters.extract(before).mapped();
    facts_.With([&](TargetFacts& facts) { facts.given_backlogs.erase(run_id); });
  }
  std::map<std::string, TargetRecord> masters;
  if (!all_seen) masters = old.target_masters;
  SlotSet moved;
  SlotSet replaced;
  uint64_t evicted = 0;
  Flush flush = Flush::kOfOthersKeys;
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
    if (!FlushedByOthers(identity, known->second.flushes, now.flushes)) continue;
    flush =
        std::max(flush, now.flushalls > known->second.flushalls
                            ? Flush::kOfOurs
                            : JudgeFlush(identity, sighting, now.flushes - known->second.flushes));
  }
  if (IsNotOursYet(old)) {
    evicted = 0;
    flush = Flush::kOfOthersKeys;
  }
  const bool flushed = flush == Flush::kOfOurs;
  KF_TRY(JudgeExpiries(seen, old, masters));

  if (!journal_.selection.prefix().empty()) {
    // The target's slots are then not the keys' own.
    for (SlotSet* slots : {&replaced, &moved}) *slots = slots->any() ? AllSlots() : SlotSet();
  }
  const SlotSet& share = journal_.selection.slots();
  KF_TRY(journal_.pending_sweep.Add(replaced & share, "the target has restarted or failed over"));
  KF_TRY(journal_.pending_sweep.Add(moved & share, "slots have moved on the target"));
  if (flush == Flush::kUnknown)
    KF_TRY(journal_.pending_sweep.Add(share, "someone has flushed a database of the target"));
  KF_TRY(journal_.folder.Update([&](FolderRecord& record) {
    record.target_masters = masters;
    record.target.nodes = NodesOf(target_->topology());
    record.evictions += evicted;
    record.evictions_mended &= evicted == 0;
    for (ShardRecord& shard : record.shards) shard.must_reload |= flushed;
  }));
  if (evicted > 0 && old.evictions_mended) log::Warn("the target has evicted {} keys", evicted);
  if (flushed) {
    log::Warn("someone has flushed the target, so all keys are written again");
    shards_.Signal(RequestQueue::kReload);
  }
  return {};
}

}  // namespace keyferry::migrate
