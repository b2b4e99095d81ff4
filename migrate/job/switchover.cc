#include "migrate/job/switchover.h"

#include <algorithm>

#include "core/base/log.h"
#include "core/base/text.h"
#include "core/keys/capabilities.h"
#include "migrate/handover/gateways/cluster_bus.h"
#include "migrate/handover/source_pause.h"
#include "migrate/preflight/checks/applications.h"

namespace keyferry::migrate {
namespace {

using check::Severity;

constexpr Millis kReplicasTimeout = std::chrono::seconds(1);
// What a switch takes while writes wait, when there is nothing to drain.
constexpr int kRoundTripsInAPause = 45;
constexpr Millis kOwnWorkInAPause{20};
// The share of --timeout for which all clients wait for one, or for a gateway.
constexpr int kPatienceDivisor = 10;

std::vector<config::Address> SeedsInLeg(const Switchover::Host& host, const FolderRecord& leg,
                                        bool of_source) {
  const bool first_end = (host.file.record().serving() == 0) == of_source;
  return Seeds(first_end ? *host.given.source : *host.given.target,
               of_source ? leg.sources.front() : leg.target);
}

Status NoWayBack(const Status& why) {
  if (!why.Is(Code::kFailed) && !why.Is(Code::kUnsupported)) return why;
  return Error(Code::kFailed, "there would be no way back: {}; --one-way switches without one",
               why.message());
}

}  // namespace

Switchover::Switchover(net::Loop& loop, Host host, Sidecar& present,
                       const config::SwitchOptions& options, const config::CutoverOptions& cutover)
    : loop_(loop),
      host_(std::move(host)),
      present_(present),
      leg_(present.parts()),
      options_(options),
      timeout_(cutover.timeout),
      force_(cutover.force),
      before_(host_.file.record()),
      old_side_(loop, SeedsInLeg(host_, leg_.journal.folder.record(), true), "source"),
      new_side_(loop, SeedsInLeg(host_, leg_.journal.folder.record(), false), "target"),
      old_sentinels_(loop, SeedsInLeg(host_, leg_.journal.folder.record(), true).front()),
      new_sentinels_(loop, SeedsInLeg(host_, leg_.journal.folder.record(), false).front()) {}

Switchover::~Switchover() { host_.gateways.Reopen(host_.file.record().must_lower); }

config::Login Switchover::holder() const {
  const SwitchRecord record = host_.file.record();
  return HolderLogin(record.id, record.password);
}

Result<check::FindingList> Switchover::Assess() {
  if (!leg_.options.more_sources.empty() || !leg_.options.target_proxy.empty()) {
    return Error(
        Code::kFailed,
        "a switch needs one source, and a target that is no proxy; use `keyferry cutover`");
  }
  check::FindingList findings;
  KF_ASSIGN(const auto source, leg_.endpoints.ConnectSource(loop_, 0));
  KF_ASSIGN(const auto target, leg_.endpoints.ConnectTarget(loop_));
  KF_TRY(old_side_.Refresh());
  KF_TRY(new_side_.Refresh());
  KF_TRY(AssessFence(findings));
  KF_TRY(old_sentinels_.Assess(/*will_be_paused=*/true, findings));
  KF_TRY(new_sentinels_.Assess(/*will_be_paused=*/!options_.one_way, findings));
  if (!options_.one_way) KF_TRY(NoWayBack(AssessWayBack(*source, *target)));
  KF_TRY(check::CompareForApplications(*source, *target, findings));
  KF_TRY(host_.gateways.Prepare(loop_, {timeout_ / kPatienceDivisor, force_, fences()},
                                options_.dry_run, findings));
  AssessTraffic(findings);
  if (!before_.stray_keys.empty() || before_.must_check) {
    findings.push_back({Severity::kProblem, "switch-strays",
                        target->name() + " may hold writes that the side that is serving lacks",
                        "see `keyferry status`, and run `keyferry verify --repair`"});
  }
  std::ranges::stable_sort(findings, std::greater(), &check::Finding::severity);
  return findings;
}

Status Switchover::AssessFence(check::FindingList& findings) {
  if (!fences()) {
    findings.push_back({Severity::kWarning, "switch-fence",
                        "with --fence none, a client that stays on the old side can write there",
                        "move every client in the hook, or stop those that it does not move"});
    return {};
  }
  const Status tried = old_side_.ForEach([&](Node& server, Servers::Role) {
    if (HasSentinels(server)) watched_ = true;
    return Fence(server, {}).Try();
  });
  if (tried.Is(Code::kFailed))
    return Error(Code::kFailed, "no fence is possible: {}; --fence none switches without one",
                 tried.message());
  KF_TRY(tried);
  for (const std::string& replica : old_side_.unreached()) {
    findings.push_back(
        {Severity::kProblem, "switch-fence",
         "a replica cannot be fenced, and would take writes if promoted: " + replica,
         "let keyferry reach it with the master's login, or give it replica-priority 0"});
  }
  const config::SelectionOptions& selection = leg_.options.selection;
  const std::set<Db> dbs = present_.facts().claim.dbs;
  const bool leaves_dbs =
      std::ranges::any_of(dbs, [&](Db db) { return !leg_.journal.selection.TargetDb(db); });
  if (leaves_dbs || selection.removes_prefix || !selection.include_keys.empty() ||
      !selection.exclude_keys.empty() || leg_.journal.selection.filters_types()) {
    findings.push_back(
        {Severity::kProblem, "switch-fence",
         "only some keys are carried, but the fence stops all writes on the old side",
         "use --fence none if the rest stays in use there"});
  }
  return {};
}

Status Switchover::AssessWayBack(RedisClient& source, RedisClient& target) {
  if (before_.leg % 2 == 1 && host_.given.link.mode == config::Mode::kScan)
    return Error(Code::kFailed, "with --mode scan, {} has no stream to follow", target.name());
  if (source.info().Text("role") == "slave" && !source.cluster())
    return Error(Code::kFailed, "{} is a replica, and takes no writes", source.name());
  KF_TRY(Capabilities::Of(source));
  KF_TRY(target.ForEachMaster([](Node& master, size_t) -> Status {
    KF_TRY(master.CopyOn(master.loop()).Call({"REPLCONF", "capa", "eof"}));
    // A server that has the command finds fault with the arguments.
    const Status tried = master.Call({"PSYNC"}).status();
    return Contains(tried.message(), "wrong number") ? Status() : tried;
  }));
  if (before_.leg > 0) return {};
  KF_ASSIGN(selection_back_, TurnRound(leg_.options, present_.facts()));
  return {};
}

void Switchover::AssessTraffic(check::FindingList& findings) const {
  SlotCrossings::Sightings all;
  for (const Shard* shard : leg_.shards.active()) all.merge(shard->state->crossings.sightings());
  for (const auto& [what, sighting] : all) {
    findings.push_back(
        {Severity::kProblem, "switch-slots",
         fmt::format(
             "the cluster would refuse {}, seen {} times since keyferry started, as with {}", what,
             sighting.count, sighting.example),
         "give such keys one hash tag, as in {user1}:cart, and keep to database 0; or --force, if "
         "the clients' cluster mode splits them"});
  }
}

Result<Millis> Switchover::EstimatePause() {
  SteadyTime::duration round_trip{};
  for (Servers* side : {&old_side_, &new_side_}) {
    const SteadyTime began = SteadyNow();
    KF_TRY(
        side->ForEach([](Node& server, Servers::Role) { return server.Call({"PING"}).status(); }));
    round_trip = std::max(round_trip, SteadyNow() - began);
  }
  return kOwnWorkInAPause + std::chrono::ceil<Millis>(kRoundTripsInAPause * round_trip) +
         present_.report().lag.value_or(Millis(0));
}

// From here on, a restart takes away whatever is left of the fence.
Status Switchover::RecordIntent() {
  const FolderRecord folder = leg_.journal.folder.record();
  intended_ = true;
  return host_.file.Update([&](SwitchRecord& record) {
    if (record.leg == 0) {
      record.id = folder.id;
      record.selection = EncodeSelection(leg_.options.selection);
      record.selection_back = EncodeSelection(selection_back_.value_or(config::SelectionOptions()));
    }
    if (record.password.empty())
      record.password = fmt::format("{:016x}{:016x}", RandomId(), RandomId());
    SwitchRecord::End& old_end = record.ends.at(record.serving());
    SwitchRecord::End& new_end = record.ends.at(record.idle());
    old_end = {folder.sources.front().address, old_side_.cluster_nodes(),
               old_end.watched || watched_, old_end.was_fenced || fences()};
    new_end.address = folder.target.address;
    new_end.nodes = new_side_.cluster_nodes();
    record.must_lower = fences();
  });
}

Status Switchover::Attach() {
  const SteadyTime give_up = SteadyNow() + timeout_;
  for (SentinelView* sentinels : {&old_sentinels_, &new_sentinels_})
    KF_TRY(sentinels->AwaitSettled(give_up).As(Code::kFailed));
  host_.idle_side.Stop();
  KF_TRY(RecordIntent());
  if (fences()) {
    KF_TRY(old_side_.ForEach(
        [&](Node& server, Servers::Role) { return Fence(server, holder()).AddHolder(); }));
  }
  if (options_.one_way) return {};
  KF_TRY(host_.files.RemoveTree(host_.file.LegDir(before_.leg + 1)));
  KF_ASSIGN(const auto target, leg_.endpoints.ConnectTarget(loop_));
  KF_TRY(NoWayBack(StartBacklogs(*target, [&](const std::string& run_id) {
    leg_.watches.target_facts.With(
        [&](TargetFacts& facts) { facts.given_backlogs.insert(run_id); });
  })));
  next_ = host_.make_leg(before_.leg + 1, fences());
  KF_TRY(NoWayBack(AttachLeg(loop_, next_->parts(), leg_.journal.folder.record())));
  return SelectFirstDb(*target);
}

Status Switchover::HoldClients(CutoverOutcome& outcome) {
  KF_TRY(host_.gateways.Take(loop_, gateway::SwitchStep::kHold, outcome));
  const bool on_the_bus = !old_side_.cluster_nodes().empty() && host_.gateways.have_subscribers();
  return on_the_bus ? FlushClusterBus(loop_, old_side_) : Status();
}

Status Switchover::ParkClients(CutoverOutcome& outcome) {
  return host_.gateways.Take(loop_, gateway::SwitchStep::kPark, outcome);
}

Status Switchover::RaiseFence() {
  if (!fences()) return {};
  KF_TRY(old_side_.Refresh());
  const SwitchRecord record = host_.file.record();
  return old_side_.ForEach([&](Node& server, Servers::Role) -> Status {
    KF_TRY(Fence(server, holder(), record.ends.at(record.serving()).watched).Raise());
    KF_ASSIGN(const resp::Info info, server.Info("server"));
    fenced_runs_.With([&](auto& runs) { runs.insert(Printable(info.Text("run_id"))); });
    return {};
  });
}

Status Switchover::MarkStart() {
  KF_TRY(new_side_.AwaitReplicas(SteadyNow() + kReplicasTimeout));
  KF_TRY(new_sentinels_.CheckSettled().As(Code::kFailed));
  if (!next_) return {};
  KF_ASSIGN(starts_, ReadStarts(loop_, next_->parts().shards));
  return {};
}

Status Switchover::CallOff() {
  if (!intended_) return {};
  loop_.Resume();
  Status lowered;
  if (fences()) {
    lowered = old_side_.ForEach(
        [&](Node& server, Servers::Role) { return Fence(server, holder()).Lower(); });
  }
  host_.gateways.Reopen(/*may_be_fenced=*/!lowered.ok());
  next_.reset();
  host_.files.RemoveTree(host_.file.LegDir(before_.leg + 1)).Ignore();
  host_.idle_side.Start();
  return lowered.In("the fence is not lowered yet");
}

Status Switchover::Commit() {
  return host_.file.Update([&](SwitchRecord& record) {
    ++record.leg;
    record.starts = starts_;
    record.fenced = fences();
    record.fenced_runs = fenced_runs_.Get();
    record.finished = options_.one_way;
    record.must_lower = record.ends.at(record.serving()).was_fenced;
    record.must_close = record.must_run_hook = true;
    record.must_check = false;
    record.stray_keys.clear();
  });
}

Status Switchover::MoveClients(CutoverOutcome& outcome) {
  outcome.fenced = fences();
  host_.idle_side.NoteFenceSeen();
  const auto move = [&]() -> Status {
    KF_TRY(host_.hand_on(next_));
    if (host_.file.record().must_lower) {
      KF_TRY(new_side_.ForEach(
          [&](Node& server, Servers::Role) { return Fence(server, holder()).Lower(); }));
    }
    host_.gateways.Reopen(/*may_be_fenced=*/false);
    hook_ran_ = host_.run_hook().ok();
    host_.gateways.AwaitServing(loop_);
    const Result<uint64_t> closed = old_side_.CloseClients();
    if (closed.ok()) outcome.clients_closed = *closed;
    if (fences()) return closed.status();
    if (!closed.ok())
      outcome.warnings.push_back("the old side's clients are not closed: " +
                                 closed.status().message());
    // Before the pause ends, so that no write goes unseen.
    KF_TRY(host_.file.Update(
        [](SwitchRecord& record) { record.must_lower = record.must_close = false; }));
    host_.idle_side.Start();
    watching_ = true;
    host_.idle_side.AwaitReady(loop_, kReplicasTimeout).Ignore();
    return {};
  };
  const Status moved = move();
  moved_ = moved.ok();
  return moved.In("the switch is made, but its last steps are left to the migration")
      .As(Code::kFailed);
}

Status Switchover::Conclude() {
  Status recorded = host_.file.Update([&](SwitchRecord& record) {
    record.must_run_hook = !hook_ran_;
    if (moved_) record.must_lower = record.must_close = false;
  });
  if (!watching_) host_.idle_side.Start();
  return recorded;
}

Status RemoveEarlierLeg(io::FileSystem& files, const SwitchFile& file, uint64_t kept) {
  if (kept > 1) return files.RemoveTree(file.LegDir(kept - 1));
  DataFolder first(files, file.LegDir(0));
  KF_TRY(first.Load());
  for (size_t shard = 0; shard < first.record().shards.size(); ++shard)
    KF_TRY(files.RemoveTree(first.ShardDir(shard)));
  return {};
}

}  // namespace keyferry::migrate
