#include "cli/sidecars/joint_cutover.h"

#include <fmt/format.h>

#include <algorithm>
#include <map>

#include "cli/control/control_client.h"
#include "cli/output/format.h"
#include "core/base/log.h"

namespace keyferry::cli {
namespace {

using migrate::CutoverOutcome;

// A sidecar that got no go cannot have cut over, so its silence need not be waited out.
constexpr Millis kCallOffTimeout = std::chrono::seconds(3);

struct Member {
  std::string dir;
  std::string target;
  control::Call call;
  bool ready = false;
  bool switched = false;  // It waits for the hook.
  bool ended = false;
  Status error;
  CutoverOutcome outcome;
  SteadyTime pause_end;

  [[nodiscard]] bool has_news() const { return !ended && call.has_news(); }
  [[nodiscard]] bool cut_over() const { return ended && error.ok(); }
};

class JointCutover {
 public:
  JointCutover(net::Loop& loop, const config::CutoverOptions& options, bool several)
      : loop_(loop), options_(options), several_(several) {}

  void MakeASwitch(const config::SwitchOptions& options, std::function<bool()> move_clients) {
    switch_ = options;
    move_clients_ = std::move(move_clients);
  }

  Status Add(const FolderReport& sidecar) {
    control::Request request{
        .command = several_ ? control::Command::kJointCutover : control::Command::kCutover,
        .cutover = options_};
    if (switch_)
      request = {.command = control::Command::kSwitch, .cutover = options_, .switching = *switch_};
    KF_ASSIGN(control::Call call, control::Call::Start(loop_, sidecar.dir, request));
    members_.push_back({sidecar.dir, sidecar.report.target, std::move(call)});
    return {};
  }

  Result<CutoverOutcome> Run() {
    while (!std::ranges::all_of(members_, &Member::ended)) {
      const Status waited = loop_.WaitUntil(
          [this] { return std::ranges::any_of(members_, &Member::has_news); }, Until(give_up_));
      if (waited.Is(Code::kTimeout) && !cause_.ok()) break;
      if (waited.Is(Code::kTimeout)) CallOff(Laggards());
      if (waited.Is(Code::kStopped)) {
        loop_.Resume();
        CallOff(Error(Code::kStopped, "interrupted, and the migration goes on"));
      }
      for (Member& member : members_) {
        while (member.has_news()) Hear(member);
      }
      if (undecided() && std::ranges::all_of(members_, &Member::ready)) Go();
      if (went_ && move_clients_) MoveClientsOnceAllHaveSwitched();
    }
    if (std::ranges::all_of(members_, &Member::cut_over)) return Total();
    if (switch_ && went_) {
      return Error(Code::kFailed,
                   "{}. The switch may be made in part or in full, and no write is lost either "
                   "way: make sure that each keyferry runs, and give the same command again",
                   cause_.message());
    }
    if (std::ranges::any_of(members_, &Member::cut_over)) return Torn();
    return cause_.In(switch_ ? "no switch" : "no cutover");
  }

 private:
  [[nodiscard]] bool undecided() const { return !went_ && cause_.ok(); }
  [[nodiscard]] std::string Prefix(const Member& member) const {
    return several_ ? member.dir + ": " : "";
  }

  void MoveClientsOnceAllHaveSwitched() {
    if (cause_.ok() && !std::ranges::all_of(members_, &Member::switched)) return;
    const bool moved = cause_.ok() && move_clients_();
    move_clients_ = nullptr;
    for (Member& member : members_) {
      if (!member.ended) moved ? member.call.Go() : member.call.Cancel();
    }
  }

  void Hear(Member& member) {
    const Result<control::ControlReply> reply = member.call.Next(Millis(0));
    if (!reply.ok()) return Fail(member, Lost(reply.status()));
    if (!reply->step.empty()) log::Info("{}{}", Prefix(member), reply->step);
    member.switched |= reply->ready && went_;
    if (reply->ready && undecided()) {
      member.ready = true;
      give_up_ = std::min(give_up_, SteadyNow() + options_.timeout);
    }
    if (!reply->last) return;
    const std::optional<CutoverOutcome>& outcome = reply->outcome;
    if (!outcome) return Fail(member, Error(Code::kFailed, "{}{}", Prefix(member), reply->error));
    member.ended = true;
    member.outcome = *outcome;
    member.pause_end = SteadyNow() + outcome->pause_left;
  }

  // Without its last reply, we cannot know how far a sidecar got once it was free to finish.
  [[nodiscard]] Status Lost(const Status& error) const {
    if (switch_ || (several_ && !went_)) return error;
    return Error(Code::kFailed,
                 "{}; do not move the clients unless `keyferry status` says done, and otherwise "
                 "start that migration again",
                 error.message());
  }

  void Fail(Member& member, const Status& error) {
    member.ended = true;
    member.error = error;
    CallOff(error);
    if (cause_.ok()) cause_ = error;
  }

  void CallOff(const Status& cause) {
    if (!undecided()) return;
    cause_ = cause;
    give_up_ = SteadyNow() + (several_ ? kCallOffTimeout : net::kForever);
    for (Member& member : members_) {
      if (!member.ended) member.call.Cancel();
    }
  }

  void Go() {
    if (Until(give_up_) <= Millis(0))
      return CallOff(Error(Code::kTimeout, "the timeout has passed"));
    went_ = true;
    give_up_ = SteadyNow() + net::kForever;
    for (Member& member : members_) member.call.Go();
  }

  [[nodiscard]] Status Laggards() const {
    std::vector<std::string> dirs;
    for (const Member& member : members_) {
      if (!member.ready) dirs.push_back(member.dir);
    }
    return Error(Code::kTimeout, "{} did not get ready in time, and every migration goes on",
                 fmt::join(dirs, ", "));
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
      total.clients_closed += part.clients_closed;
      for (const migrate::check::Finding& finding : part.findings) {
        if (std::ranges::count(total.findings, finding.message,
                               &migrate::check::Finding::message) == 0)
          total.findings.push_back(finding);
      }
      total.deadlines.released += part.deadlines.released;
      total.deadlines.expired += part.deadlines.expired;
      for (const std::string& warning : part.warnings)
        total.warnings.push_back(Prefix(member) + warning);
    }
    for (const auto& [target, count] : keys) total.keys += count;
    return total;
  }

  [[nodiscard]] Status Torn() const {
    std::vector<std::string> done;
    std::string rest;
    for (const Member& member : members_) {
      if (member.cut_over()) done.push_back(member.dir);
      if (!member.cut_over()) rest += " --dir " + member.dir;
    }
    // Several that are given without the others leave slots out.
    if (members_.size() > done.size() + 1) rest += " --force";
    return Error(Code::kFailed,
                 "only a part was cut over ({}), and no hook was run. {}. Writes to that part no "
                 "longer reach the target, and its pause lasts {} at most. Stop the writers, run "
                 "`keyferry cutover{}`, and check with `keyferry verify SOURCE TARGET` before "
                 "moving the clients",
                 fmt::join(done, ", "), cause_.message(), FormatDuration(Total().pause_left), rest);
  }

  net::Loop& loop_;
  const config::CutoverOptions& options_;
  const bool several_;
  std::optional<config::SwitchOptions> switch_;
  std::function<bool()> move_clients_;  // Until it has been called.
  std::vector<Member> members_;
  SteadyTime give_up_ = SteadyNow() + net::kForever;
  bool went_ = false;
  Status cause_;  // The first thing that went wrong.
};

}  // namespace

Result<CutoverOutcome> CutOverTogether(net::Loop& loop, const std::vector<FolderReport>& sidecars,
                                       const config::CutoverOptions& options) {
  JointCutover cutover(loop, options, sidecars.size() > 1);
  for (const FolderReport& sidecar : sidecars) KF_TRY(cutover.Add(sidecar).In("no cutover"));
  return cutover.Run();
}

Result<CutoverOutcome> SwitchTogether(net::Loop& loop, const std::vector<FolderReport>& sidecars,
                                      const config::CutoverOptions& options,
                                      const config::SwitchOptions& switching,
                                      const std::function<bool()>& move_clients) {
  JointCutover together(loop, options, sidecars.size() > 1);
  together.MakeASwitch(switching, move_clients);
  for (const FolderReport& sidecar : sidecars) KF_TRY(together.Add(sidecar).In("no switch"));
  return together.Run();
}

}  // namespace keyferry::cli
