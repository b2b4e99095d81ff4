#include "migrate/handover/idle_side.h"

#include <fmt/format.h>

#include "core/base/log.h"
#include "core/base/text.h"
#include "core/net/crew.h"
#include "migrate/apply/checkpoint_store.h"
#include "migrate/handover/way_back.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kBetweenFenceLooks{100};
constexpr Millis kBetweenSlowLooks = std::chrono::seconds(1);
constexpr Millis kBetweenSlowLooksOfDoze = std::chrono::seconds(8);
constexpr size_t kClientsNamed = 5;

Result<bool> HasRunWrites(Node& server) {
  KF_ASSIGN(const WriteCommands writes, ReadWriteCommands(server));
  KF_ASSIGN(const resp::Info stats, server.Info("commandstats"));
  return std::ranges::any_of(writes.all, [&](const std::string& name) {
    return ParseInt(stats.Item("cmdstat_" + name, "calls")).value_or(0) > 0;
  });
}

}  // namespace

// What the task keeps from one look to the next.
class IdleSide::Round {
 public:
  Round(net::Loop& loop, IdleSide& owner)
      : loop_(loop),
        owner_(owner),
        file_(owner.file_),
        record_(file_.record()),
        holder_(HolderLogin(record_.id, record_.password)),
        serving_(loop, SeedsOf(owner.given_, record_, record_.serving()), "serving side"),
        idle_(loop, SeedsOf(owner.given_, record_, record_.idle()), "idle side") {}

  Status Look() {
    record_ = file_.record();
    const bool dozes = net::Crew::CurrentDozes() && owner_.facts_.Get().fence.ok();
    const bool slow_look =
        Since(slow_looked_) > (dozes ? kBetweenSlowLooksOfDoze : kBetweenSlowLooks);
    if (slow_look) slow_looked_ = SteadyNow();
    std::vector<std::string> warnings;
    const Status lowered = record_.must_lower || slow_look ? OpenServingSide() : Status();
    if (record_.must_lower && !lowered.ok())
      warnings.push_back(
          lowered.In("the side that should be serving may still be fenced").message());
    Status guarded;
    if (record_.leg > 0) {
      const Status found = dozes && !slow_look ? Status() : idle_.Refresh();
      guarded = record_.fenced ? KeepFence() : WatchForStrays(warnings);
      if (guarded.ok()) guarded = found;
      for (const std::string& replica :
           record_.fenced ? idle_.unreached() : std::vector<std::string>())
        warnings.push_back("a replica is not known to be fenced: " + replica);
      if (guarded.ok() && record_.must_close) guarded = FinishClosing();
    }
    const auto clients =
        slow_look && record_.leg > 0 ? idle_.ListClients() : Status(Code::kRetry, "");
    owner_.facts_.With([&](Facts& facts) {
      facts.ready |= guarded.ok() && (lowered.ok() || !record_.must_lower);
      facts.fence = guarded;
      facts.warnings = std::move(warnings);
      if (!clients.ok()) return;
      facts.clients = clients->size();
      facts.first_clients.clear();
      for (size_t i = 0; i < std::min(kClientsNamed, clients->size()); ++i)
        facts.first_clients.push_back((*clients)[i].Describe());
    });
    owner_.changes_.Notify();
    return guarded;
  }

 private:
  // A server that was away when its fence was lowered may come back with it.
  Status OpenServingSide() {
    if (!record_.ends.at(record_.serving()).was_fenced) {
      return file_.Update([](SwitchRecord& record) { record.must_lower = false; });
    }
    KF_TRY(serving_.Refresh());
    KF_TRY(serving_.ForEach([&](Node& server, Servers::Role) -> Status {
      KF_ASSIGN(const AclUsers users, ReadAclUsers(server));
      return record_.must_lower || users.contains(holder_.user) ? Fence(server, holder_).Lower()
                                                                : Status();
    }));
    return file_.Update([](SwitchRecord& record) { record.must_lower = false; });
  }

  Status KeepFence() {
    KF_TRY(
        idle_.ForEach([&](Node& server, Servers::Role role) { return KeepFenceOn(server, role); }));
    owner_.fence_seen_ = true;
    return file_.Update(
        [&](SwitchRecord& record) { record.ends.at(record.idle()).nodes = idle_.cluster_nodes(); });
  }

  Status KeepFenceOn(Node& server, Servers::Role role) {
    const std::string name = server.name();
    KF_ASSIGN(const AclUsers users, ReadAclUsers(server));
    if (as_fenced_.With([&](auto& all) { return all[name] == users; })) return {};
    KF_ASSIGN(const resp::Info info, server.Info("server"));
    const std::string run_id = Printable(info.Text("run_id"));
    const bool restarted = !record_.fenced_runs.contains(run_id);
    const bool master = role == Servers::Role::kMaster;
    if (master && !restarted && !IsFenced(users) && !owner_.fence_seen_ && !owner_.given_.force) {
      return Error(
          Code::kFailed,
          "someone lifted the fence of {} while keyferry was stopped, so it may be serving "
          "again and nothing is written to it; if it is not, start keyferry with --force",
          name);
    }
    // Before the way back can log in, so that all are others'.
    KF_ASSIGN(const bool written,
              master&& restarted && !IsFenced(users) ? HasRunWrites(server) : Result(false));
    if (written) owner_.facts_.With([](Facts& facts) { facts.expects_strays = true; });
    KF_ASSIGN(AclUsers fenced,
              Fence(server, holder_, record_.ends.at(record_.idle()).watched).Raise());
    const bool was_down = fenced != users;
    if (was_down) log::Warn("{} was not fenced, and now is", name);
    KF_TRY(file_.Update([&](SwitchRecord& record) {
      record.must_check |= was_down && master && !restarted;
      record.fenced_runs.insert(run_id);
    }));
    as_fenced_.With([&](auto& all) { all[name] = std::move(fenced); });
    return {};
  }

  Status WatchForStrays(std::vector<std::string>& warnings) {
    Guarded<std::vector<config::Address>> masters;
    KF_TRY(idle_.ForEach([&](Node& server, Servers::Role role) {
      if (role == Servers::Role::kMaster)
        masters.With([&](auto& all) { all.push_back(server.address()); });
      return Status();
    }));
    std::map<std::string, std::unique_ptr<StrayWatch>> kept;
    for (const config::Address& master : masters.Get()) {
      auto& watch = kept[master.ToString()] = std::move(stray_watches_[master.ToString()]);
      if (!watch) {
        watch = std::make_unique<StrayWatch>(
            master, [this](const std::string& key) { file_.NoteStray(key).Ignore(); });
      }
      while (!watch->state()) KF_TRY(loop_.Sleep(Millis(1)));
      if (const Status state = watch->state().value_or(Status()); !state.ok())
        warnings.push_back(state.In("writes by others to the idle side cannot be seen").message());
    }
    stray_watches_ = std::move(kept);
    return {};
  }

  // For a switch that was cut short.
  Status FinishClosing() {
    KF_ASSIGN(const auto serving,
              RedisClient::Connect(loop_, SeedsOf(owner_.given_, record_, record_.serving()),
                                   {.role = "serving side"}));
    KF_TRY(RemoveCheckpointsOf(*serving, [&](const std::string& id) { return id == record_.id; }));
    const Status closed = idle_.CloseClients().status();
    if (record_.fenced || closed.temporary()) KF_TRY(closed);
    return file_.Update([](SwitchRecord& record) { record.must_close = false; });
  }

  net::Loop& loop_;
  IdleSide& owner_;
  SwitchFile& file_;
  SwitchRecord record_;
  const config::Login holder_;
  Servers serving_;
  Servers idle_;
  SteadyTime slow_looked_;
  Guarded<std::map<std::string, AclUsers>> as_fenced_;
  std::map<std::string, std::unique_ptr<StrayWatch>> stray_watches_;
};

void IdleSide::Start() {
  Stop();
  facts_.With([](Facts& facts) { facts = {.expects_strays = facts.expects_strays}; });
  if (file_.record().id.empty()) return;
  task_.Start("idle-side", kBetweenFenceLooks, [this](net::Loop& loop) -> net::PeriodicTask::Chore {
    return [round = std::make_shared<Round>(loop, *this)] { return round->Look(); };
  });
}

void IdleSide::Stop() { task_.Stop(); }

Status IdleSide::AwaitReady(net::Loop& loop, Millis timeout) {
  const net::Notifier::Subscription on_change(changes_, loop);
  return loop.WaitUntil([this] { return facts_.Get().ready; }, timeout);
}

void IdleSide::AddTo(Report& report) const {
  const SwitchRecord record = file_.record();
  const Facts facts = facts_.Get();
  report.warnings.insert(report.warnings.end(), facts.warnings.begin(), facts.warnings.end());
  if (record.leg == 0) return;
  const std::string& address = record.ends.at(record.idle()).address;
  report.direction = record.serving() == 1 ? Direction::kReverse : Direction::kForward;
  report.idle_side = {.address = address,
                      .fence = !record.fenced     ? FenceState::kNone
                               : facts.fence.ok() ? FenceState::kUp
                                                  : FenceState::kDown,
                      .clients = facts.clients,
                      .first_clients = facts.first_clients,
                      .stray_keys = record.stray_keys,
                      .clients_unmoved = record.must_run_hook};
  if (report.state == State::kDone || report.state == State::kFailed) return;
  if (record.must_run_hook) {
    report.warnings.push_back(
        "the last switch did not get as far as moving the clients; run it again");
  }
  std::string error;
  if (!facts.fence.ok())
    error = facts.fence.In(record.fenced ? "the fence is not known to be up" : "the idle side")
                .message();
  if (record.must_check)
    error = "the fence was down for a moment, so the idle side is being checked";
  if (!record.stray_keys.empty()) {
    error = report.known_difference = fmt::format(
        "{} was written to after the switch, and the side that is serving lacks those writes: {}; "
        "carry them over by hand if they matter, and then run `keyferry verify --repair`",
        address, fmt::join(record.stray_keys, ", "));
  }
  if (error.empty()) return;
  report.error = std::move(error);
  report.state = std::min(report.state, State::kCatchingUp);
}

}  // namespace keyferry::migrate
