#include "cli/sidecars/joint_cutover.h"

#include <fmt/format.h>

#include <algorithm>
#include <map>
#include <span>

#include "cli/control/control_client.h"
#include "core/base/log.h"
#include "core/base/text.h"

namespace keyferry::cli {
namespace {

using migrate::CutoverOutcome;

// A sidecar that got no go has done nothing final, so its silence need not be waited out.
constexpr Millis kCallOffTimeout = std::chrono::seconds(3);
constexpr Millis kBetweenLooksForSilence{200};

struct Member {
  std::string name;
  std::string target;
  control::Call call;
  int steps = 0;  // How often it has said that it is ready.
  bool ended = false;
  bool lost = false;  // It ended without its last reply.
  Status error;
  CutoverOutcome outcome;
  SteadyTime pause_end;

  [[nodiscard]] bool has_news() const { return !ended && call.has_news(); }
  [[nodiscard]] bool cut_over() const { return ended && error.ok(); }
};

class JointCutover {
 public:
  JointCutover(net::Loop& loop, const config::CutoverOptions& options)
      : loop_(loop), options_(options) {}
  // So that a wave of them goes no further.
  ~JointCutover() {
    if (interrupted_) loop_.RequestStop();
  }
  JointCutover(const JointCutover&) = delete;
  JointCutover& operator=(const JointCutover&) = delete;

  // None is asked unless all can be reached.
  Status Start(const std::vector<SidecarReport>& sidecars, const control::Request& request) {
    for (const SidecarReport& sidecar : sidecars) {
      KF_ASSIGN(control::Call call, control::Call::Connect(loop_, sidecar.place));
      members_.push_back({sidecar.place.name(), sidecar.report.target, std::move(call)});
    }
    for (Member& member : members_) member.call.Start(request);
    return {};
  }

  Result<DecidedCutover> CutOverAlone() {
    Status heard = Await(members_, kLast, Wait::kFirstTrouble);
    if (heard.Is(Code::kStopped)) {
      members_.front().call.Cancel();
      heard = Await(members_, kLast, Wait::kAllAreHeard);
    }
    if (heard.ok()) return DecidedCutover{Total()};
    if (!members_.front().lost) return heard.In("no cutover");
    return Error(Code::kFailed,
                 "no cutover: {}; do not move the clients unless `keyferry status` says done, and "
                 "otherwise start that migration again",
                 heard.message());
  }

  Result<DecidedCutover> CutOverSeveral(const std::string& id) {
    Status ready = Await(members_, 1, Wait::kFirstTrouble);
    if (ready.ok()) Go(members_);
    const bool promised = ready.ok();
    if (ready.ok()) ready = Await(members_, 2, Wait::kFirstTrouble);
    if (ready.ok()) ready = Decide(kLast);
    if (ready.Is(Code::kGone)) {
      return Error(
          Code::kFailed,
          "{}. It is not known whether the cutover was decided, so do not move the clients: {}",
          ready.message(), kAgain);
    }
    if (!ready.ok()) return CalledOff(ready, promised);
    Go(others());
    const Status confirmed = Await(others(), kLast, Wait::kAllAreHeard);
    return DecidedCutover{Total(), id, confirmed};
  }

  Result<CutoverOutcome> Switch(const std::function<bool()>& move_clients) {
    Status ready = Await(members_, 1, Wait::kFirstTrouble);
    // A dry run ends by itself.
    if (ready.ok() && std::ranges::all_of(members_, &Member::ended)) return Total();
    if (!ready.ok()) {
      CallOff();
      return ready.In("no switch");
    }
    Status made = Decide(2);
    if (made.ok()) Go(others());
    if (made.ok()) made = Await(others(), 2, Wait::kAllAreHeard);
    if (made.ok() && move_clients()) {
      Go(members_);
    } else {
      Cancel();
    }
    const Status ended = Await(members_, kLast, Wait::kAllAreHeard);
    if (made.ok() && ended.ok()) return Total();
    return Error(
        Code::kFailed,
        "{}. The switch may be made in part or in full, and no write is lost either way: {}",
        (made.ok() ? ended : made).message(), kAgain);
  }

 private:
  static constexpr int kLast = 3;  // A step that only the last reply reaches.
  static constexpr std::string_view kAgain =
      "make sure that each keyferry runs and can be reached, and give the same command again";
  enum class Wait { kFirstTrouble, kAllAreHeard };

  std::span<Member> others() { return std::span(members_).subspan(1); }
  [[nodiscard]] std::string Prefix(const Member& member) const {
    return members_.size() > 1 ? member.name + ": " : "";
  }

  // Until each of `whom` has come to `step` or ended, and gives the first error. With kFirstTrouble
  // a stop ends the wait, and so does --timeout from when the first is ready.
  Status Await(std::span<Member> whom, int step, Wait until,
               SteadyTime give_up = SteadyTime::max()) {
    const auto arrived = [&](const Member& member) { return member.ended || member.steps >= step; };
    for (;;) {
      const auto failed =
          std::ranges::find_if(whom, [](const Member& member) { return !member.error.ok(); });
      const bool all = std::ranges::all_of(whom, arrived);
      if (failed != whom.end() && (all || until == Wait::kFirstTrouble)) return failed->error;
      if (SteadyNow() >= give_up)
        return all ? Status(Code::kTimeout, "the timeout has passed") : Laggards(step);
      if (all) return {};
      const auto waits = [&](const Member& member) {
        return !member.ended && member.steps >= step;
      };
      if (until == Wait::kFirstTrouble && std::ranges::any_of(whom, waits))
        give_up = std::min(give_up, SteadyNow() + options_.timeout);
      const Status waited =
          loop_.WaitUntil([this] { return std::ranges::any_of(members_, &Member::has_news); },
                          kBetweenLooksForSilence);
      if (waited.Is(Code::kStopped)) {
        loop_.Resume();
        interrupted_ = true;
        if (until == Wait::kFirstTrouble)
          return {Code::kStopped, "interrupted, and the migration goes on"};
      }
      for (Member& member : members_) {
        while (member.has_news()) Hear(member);
      }
    }
  }

  void Hear(Member& member) {
    const Result<control::ControlReply> reply = member.call.Next(Millis(0));
    member.ended = !reply.ok() || reply->last;
    if (!reply.ok()) {
      member.lost = true;
      member.error = reply.status();
      return;
    }
    if (!reply->step.empty()) log::Info("{}{}", Prefix(member), reply->step);
    member.steps += reply->ready ? 1 : 0;
    if (!reply->last) return;
    if (!reply->outcome) member.error = Error(Code::kFailed, "{}{}", Prefix(member), reply->error);
    member.outcome = reply->outcome.value_or(CutoverOutcome());
    member.pause_end = SteadyNow() + member.outcome.pause_left;
  }

  static void Go(std::span<Member> whom) {
    for (Member& member : whom) {
      if (!member.ended) member.call.Go();
    }
  }

  void Cancel() {
    for (Member& member : members_) {
      if (!member.ended) member.call.Cancel();
    }
  }

  void CallOff() {
    Cancel();
    Await(members_, kLast, Wait::kAllAreHeard,
          members_.size() > 1 ? SteadyNow() + kCallOffTimeout : SteadyTime::max())
        .Ignore();
  }

  // kGone if the decider's answer is not heard.
  Status Decide(int step) {
    const std::span<Member> decider = std::span(members_).first(1);
    if (members_.size() > 1) log::Info("all are ready, and {} decides", decider.front().name);
    Go(decider);
    const Status decided = Await(decider, step, Wait::kAllAreHeard);
    if (decided.ok() && members_.size() > 1) log::Info("decided; telling the others");
    return decided.As(decider.front().lost ? Code::kGone : Code::kFailed);
  }

  Status CalledOff(const Status& cause, bool promised) {
    CallOff();
    // A sidecar of a release that makes no promises takes the first go for the decision.
    if (const auto done = std::ranges::find_if(members_, &Member::cut_over);
        done != members_.end()) {
      return Error(Code::kFailed,
                   "only a part was cut over ({}), and no hook was run. {}. Writes to that part no "
                   "longer reach the target: stop the writers, cut over the rest with --force, and "
                   "check with `keyferry verify SOURCE TARGET` before moving the clients",
                   done->name, cause.message());
    }
    if (!promised || std::ranges::all_of(members_, [](const Member& member) {
          return member.ended && !member.lost;
        }))
      return cause.In("no cutover");
    return Error(Code::kFailed, "no cutover: {}. A sidecar may be waiting to hear that: {}",
                 cause.message(), kAgain);
  }

  [[nodiscard]] Status Laggards(int step) const {
    std::vector<std::string> names;
    for (const Member& member : members_) {
      if (member.steps < step && !member.ended) names.push_back(member.name);
    }
    return Error(Code::kTimeout, "{} did not get ready in time, and every migration goes on",
                 fmt::join(names, ", "));
  }

  // Over those that were cut over.
  [[nodiscard]] CutoverOutcome Total() const {
    CutoverOutcome total{.paused = true, .pause_left = net::kForever, .fenced = true};
    std::map<std::string, uint64_t> keys;
    for (const Member& member : members_) {
      if (!member.cut_over()) continue;
      const CutoverOutcome& part = member.outcome;
      total.paused = total.paused && part.paused;
      total.took = std::max(total.took, part.took);
      total.pause_left = std::clamp(Until(member.pause_end), Millis(0), total.pause_left);
      // Sidecars that write to the same target each count all of it.
      keys[member.target] = std::max(keys[member.target], part.keys);
      total.fenced = total.fenced && part.fenced;
      total.gateways = std::max(total.gateways, part.gateways);
      total.clients_closed += part.clients_closed;
      for (const migrate::check::Finding& finding : part.findings) {
        if (std::ranges::count(total.findings, finding.message,
                               &migrate::check::Finding::message) == 0)
          total.findings.push_back(finding);
      }
      total.offsets.insert(total.offsets.end(), part.offsets.begin(), part.offsets.end());
      total.deadlines.released += part.deadlines.released;
      total.deadlines.expired += part.deadlines.expired;
      for (const std::string& warning : part.warnings)
        total.warnings.push_back(Prefix(member) + warning);
    }
    for (const auto& [target, count] : keys) total.keys += count;
    return total;
  }

  net::Loop& loop_;
  const config::CutoverOptions& options_;
  std::vector<Member> members_;
  bool interrupted_ = false;
};

}  // namespace

Result<DecidedCutover> CutOverTogether(net::Loop& loop, const std::vector<SidecarReport>& sidecars,
                                       const config::CutoverOptions& options) {
  JointCutover cutover(loop, options);
  if (sidecars.size() == 1) {
    KF_TRY(cutover.Start(sidecars, {.command = control::Command::kCutover, .cutover = options})
               .In("no cutover"));
    return cutover.CutOverAlone();
  }
  const migrate::JointOrder order{fmt::format("{:016x}", RandomId()), sidecars.front().report.id};
  KF_TRY(
      cutover
          .Start(sidecars,
                 {.command = control::Command::kJointCutover, .cutover = options, .joint = order})
          .In("no cutover"));
  return cutover.CutOverSeveral(order.id);
}

Result<CutoverOutcome> SwitchTogether(net::Loop& loop, const std::vector<SidecarReport>& sidecars,
                                      const config::CutoverOptions& options,
                                      const config::SwitchOptions& switching,
                                      const std::function<bool()>& move_clients) {
  JointCutover together(loop, options);
  KF_TRY(
      together
          .Start(sidecars,
                 {.command = control::Command::kSwitch, .cutover = options, .switching = switching})
          .In("no switch"));
  return together.Switch(move_clients);
}

}  // namespace keyferry::cli
