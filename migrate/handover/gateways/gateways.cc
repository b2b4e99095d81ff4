#include "migrate/handover/gateways/gateways.h"

#include <algorithm>

#include "core/base/log.h"

namespace keyferry::migrate {
namespace {

using gateway::SwitchStep;

constexpr Millis kBetweenSurveys = std::chrono::seconds(2);
constexpr Millis kFreshSurveyTimeout = std::chrono::seconds(10);
constexpr Millis kBetweenLooksInSwitch{10};
constexpr Millis kFirstSurveyTimeout = std::chrono::seconds(2);
constexpr size_t kDirectClientsNamed = 5;

}  // namespace

// What the task keeps from one look to the next.
class Gateways::Survey {
 public:
  Survey(net::Loop& loop, Gateways& owner, const GatewayFile& known)
      : loop_(loop),
        owner_(owner),
        sides_{SideSurvey(loop, *owner.given_.source, known.sides[0]),
               SideSurvey(loop, *owner.given_.target, known.sides[1])} {}

  Status Look() {
    const size_t serving = owner_.switches_.record().serving();
    Status described;
    for (const size_t end : {serving, 1 - serving}) {
      const Result<gateway::SideLayout> side = sides_.at(end).Describe();
      if (described.ok()) described = side.status();
      owner_.Change([&](Shared& shared) {
        if (side.ok()) shared.file.sides.at(end) = *side;
        shared.surveyed = described;
      });
    }
    const Result<DirectClients> direct = FindDirectClients(sides_.at(serving));
    if (loop_.stopping()) return {Code::kStopped, "stopped"};
    owner_.Change([&](Shared& shared) {
      shared.direct = direct.ok() ? *direct : DirectClients{.unknown = direct.status().message()};
    });
    KF_TRY(owner_.Save());
    return described;
  }

 private:
  Result<DirectClients> FindDirectClients(SideSurvey& side) {
    if (!owner_.any()) return Shared().direct;
    const bool at_any_cost =
        owner_.shared_.With([](Shared& shared) { return shared.counts_at_any_cost; });
    KF_ASSIGN(const std::vector<ListedClient> clients, side.ListClients(at_any_cost));
    std::set<std::string> of_gateways;
    Status told;
    const auto gather = [&](Shared& shared) {
      for (const auto& [instance, member] : shared.roll.members()) {
        if (member.addresses) continue;
        told = Error(Code::kRetry, "the gateway {} does not answer", member.answer.figures.name);
        return false;
      }
      for (const auto& [instance, member] : shared.roll.members()) {
        if (member.addresses)
          of_gateways.insert(member.addresses->begin(), member.addresses->end());
      }
      told = {};
      return true;
    };
    owner_.Change([](Shared& shared) { shared.roll.AskForAddresses(true); });
    owner_.Await(loop_, gather, gateway::kBetweenOrders).Ignore();
    owner_.Change([](Shared& shared) { shared.roll.AskForAddresses(false); });
    KF_TRY(told);
    DirectClients direct{.count = 0};
    for (const ListedClient& client : clients) {
      if (of_gateways.contains(client.address)) continue;
      direct.count = direct.count.value_or(0) + 1;
      if (direct.first.size() < kDirectClientsNamed) direct.first.push_back(client.Describe());
    }
    return direct;
  }

  net::Loop& loop_;
  Gateways& owner_;
  std::array<SideSurvey, 2> sides_;
};

Status Gateways::Load() {
  KF_ASSIGN(saved_, GatewayFile::Read(files_, given_.dir));
  GatewayFile file = saved_;
  const std::string given = given_.source.value_or(config::Address()).ToString() + " " +
                            given_.target.value_or(config::Address()).ToString();
  if (file.given != given) file = {.given = given, .gateways = file.gateways};
  const SwitchRecord record = switches_.record();
  Change([&](Shared& shared) {
    shared.file = file;
    shared.roll.Resume(file.gateways, record.leg, record.must_lower);
  });
  return {};
}

void Gateways::Change(const std::function<void(Shared&)>& change) {
  shared_.With(change);
  changes_.Notify();
}

Status Gateways::Await(net::Loop& loop, const std::function<bool(Shared&)>& holds, Millis timeout) {
  const net::Notifier::Subscription on_change(changes_, loop);
  bool in_switch = false;
  const auto look = [&] {
    bool changed = false;
    const bool held = shared_.With([&](Shared& shared) {
      RollCall& roll = shared.roll;
      if (roll.step() == SwitchStep::kWait && !switches_.record().must_lower) {
        roll.Reopen(roll.switches(), false);
        changed = true;
      }
      changed |= roll.Settle();
      in_switch = roll.step() != SwitchStep::kServe;
      return holds(shared);
    });
    if (changed) changes_.Notify();
    return held;
  };
  for (const SteadyTime give_up = SteadyNow() + timeout; !look();) {
    const Millis slice = in_switch ? kBetweenLooksInSwitch : 10 * kBetweenLooksInSwitch;
    Status waited = loop.WaitUntil(look, std::min(slice, Until(give_up)));
    if (!waited.Is(Code::kTimeout) || SteadyNow() >= give_up) return waited;
  }
  return {};
}

Status Gateways::Save() {
  const std::lock_guard saving(saving_);
  const GatewayFile file = shared_.With([](Shared& shared) {
    shared.file.gateways = shared.roll.entries();
    return shared.file;
  });
  if (file == saved_) return {};
  KF_TRY(file.Write(files_, given_.dir));
  saved_ = file;
  return {};
}

void Gateways::StartSurvey() {
  std::call_once(survey_started_, [this] {
    survey_.Start("gateways", kBetweenSurveys, [this](net::Loop& loop) -> net::PeriodicTask::Chore {
      const GatewayFile known = shared_.With([](Shared& shared) { return shared.file; });
      return [survey = std::make_shared<Survey>(loop, *this, known)] { return survey->Look(); };
    });
  });
}

Status Gateways::CheckPossible() const {
  const config::SelectionOptions& selection = given_.selection;
  if (!given_.target || !given_.more_sources.empty() || !given_.target_proxy.empty() ||
      given_.source->kind == config::Address::Kind::kFile)
    return Error(Code::kUsage,
                 "a gateway needs a migration that can be switched: from one "
                 "server or cluster, to a target that is no proxy");
  if (!selection.key_prefix.empty() || !selection.db_map.empty())
    return Error(Code::kUsage,
                 "a gateway passes commands on unchanged, so after --key-prefix or "
                 "--db-map its clients would not find their keys");
  return {};
}

Status Gateways::CheckSameKind() const {
  const auto [from, to] = shared_.With([](Shared& shared) { return shared.file.sides; });
  if (from.address.empty() || to.address.empty() || from.nodes.empty() == to.nodes.empty())
    return {};
  return Error(Code::kUsage,
               "only one of {} and {} is a cluster, and no gateway can hide that from a client",
               from.address, to.address);
}

Status Gateways::Enrol(net::Loop& loop, const gateway::GatewayAnswer& question,
                       const std::string& id) {
  KF_TRY(CheckPossible());
  const auto [is_member, has_id] = shared_.With([&](Shared& shared) {
    if (shared.file.migration.empty()) shared.file.migration = id;
    return std::pair(shared.roll.members().contains(question.instance),
                     !shared.file.migration.empty());
  });
  if (!has_id) return Error(Code::kRetry, "the migration has not reached its servers yet");
  StartSurvey();
  if (!is_member && !question.leaving) {
    survey_.AwaitFirst(loop, SteadyNow() + kFirstSurveyTimeout).Ignore();
    KF_TRY(CheckSameKind());
  }
  Status heard;
  Change([&](Shared& shared) {
    const bool knows = !shared.file.OrderAfter(shared.roll.switches()).serving.address.empty();
    heard = knows || question.leaving ? shared.roll.Hear(question)
                                      : Error(Code::kRetry, "{}", shared.surveyed.message());
  });
  KF_TRY(heard);
  if (!is_member && !question.leaving)
    log::Info("the gateway {} has joined", question.figures.name);
  // A gateway serves nobody before it is on disk.
  Status saved = is_member && !question.leaving && !question.attempt.empty() ? Status() : Save();
  if (!saved.ok()) Change([&](Shared& shared) { shared.roll.EndQuestion(question, false); });
  return saved;
}

Result<gateway::GatewayOrder> Gateways::Answer(net::Loop& loop,
                                               const gateway::GatewayAnswer& question,
                                               const std::string& id) {
  KF_TRY(Enrol(loop, question, id));
  const Status waited = Await(
      loop, [&](Shared& shared) { return shared.roll.HasNews(question); }, gateway::kBetweenOrders);
  gateway::GatewayOrder order;
  Change([&](Shared& shared) {
    shared.roll.EndQuestion(question, waited.Is(Code::kStopped));
    order = shared.file.OrderAfter(shared.roll.switches());
    shared.roll.FillIn(question.instance, order);
  });
  return order;
}

bool Gateways::any() const {
  return shared_.With([](Shared& shared) { return !shared.roll.members().empty(); });
}

bool Gateways::have_subscribers() const {
  const auto has_some = [](const auto& each) { return each.second.answer.has_subscribers; };
  return shared_.With(
      [&](Shared& shared) { return std::ranges::any_of(shared.roll.members(), has_some); });
}

void Gateways::AddTo(Report& report) const {
  shared_.With([&](Shared& shared) {
    for (const auto& [instance, member] : shared.roll.members()) {
      gateway::GatewayFigures& figures = report.gateways.emplace_back(member.answer.figures);
      if (member.answer.objects)
        report.warnings.push_back(
            fmt::format("the gateway {} takes no orders: {}", figures.name, member.answer.problem));
      if (!RollCall::IsSilent(member, gateway::kLongestSilence) && !figures.state.empty()) continue;
      figures.state = "silent";
      report.warnings.push_back(fmt::format("the gateway {} does not answer", figures.name));
    }
    if (!report.gateways.empty()) report.direct_clients = shared.direct;
  });
  std::ranges::sort(report.gateways, {}, &gateway::GatewayFigures::name);
}

Result<RollCall::Tally> Gateways::AwaitTally(net::Loop& loop) {
  RollCall::Tally tally;
  const auto is_decided = [&](Shared& shared) {
    tally = shared.roll.Count();
    return tally.complete;
  };
  KF_TRY(Await(loop, is_decided, net::kForever));
  return tally;
}

Status Gateways::Prepare(net::Loop& loop, const RollCall::Terms& terms, bool dry_run,
                         check::FindingList& findings) {
  using check::Severity;
  // The gateways may still be turning after the last switch, or after a restart.
  const auto is_settled = [](Shared& shared) { return shared.roll.step() == SwitchStep::kServe; };
  if (any()) {
    KF_TRY(Await(loop, is_settled, kFreshSurveyTimeout).In("waiting for the gateways to turn"));
    KF_TRY(CheckPossible().As(Code::kFailed));
    StartSurvey();
    Change([&](Shared& shared) { shared.counts_at_any_cost = dry_run; });
    const Status surveyed = survey_.Fresh(loop, SteadyNow() + kFreshSurveyTimeout);
    Change([](Shared& shared) { shared.counts_at_any_cost = false; });
    KF_TRY(surveyed);
    KF_TRY(CheckSameKind().As(Code::kFailed));
  }
  Change([&](Shared& shared) { shared.roll.Begin(terms); });
  if (!any()) return {};
  KF_ASSIGN(const RollCall::Tally tally, AwaitTally(loop));
  const auto add = [&](Severity severity, const std::string& message, const char* cure) {
    findings.push_back({severity, "switch-gateways", message, cure});
  };
  for (const std::string& problem : tally.problems)
    add(Severity::kProblem, problem, "mend that, or those clients will be closed");
  for (const std::string& silent : tally.silent) {
    add(terms.fenced ? Severity::kWarning : Severity::kProblem,
        silent + (terms.fenced ? ", so its clients would be closed or refused"
                               : ", and might go on writing to the old side"),
        "start it again; if it is gone for good, --force forgets it");
  }
  if (terms.force) Change([](Shared& shared) { shared.roll.ForgetSilent(); });
  const DirectClients direct = shared_.With([](Shared& shared) { return shared.direct; });
  if (!direct.count) {
    add(Severity::kNote, "clients that go round the gateways are not known: " + direct.unknown,
        "make sure that there are none");
  } else if (!direct.first.empty()) {
    add(Severity::kWarning,
        fmt::format("{} of the clients go round the gateways, such as {}", *direct.count,
                    direct.first.front()),
        "move them to a gateway, or by the hook");
  }
  return Save();
}

Status Gateways::Take(net::Loop& loop, SwitchStep step, CutoverOutcome& outcome) {
  RollCall::Terms terms;
  Change([&](Shared& shared) {
    shared.roll.Order(step);
    terms = shared.roll.terms();
  });
  KF_ASSIGN(const RollCall::Tally tally, AwaitTally(loop));
  if (!terms.force && !tally.problems.empty())
    return Error(Code::kFailed, "{}; --force closes such clients", tally.problems.front());
  if (!terms.force && !terms.fenced && !tally.silent.empty())
    return Error(Code::kFailed, "{}, and without a fence it could go on writing",
                 tally.silent.front());
  outcome.gateways = tally.done;
  for (const auto* texts : {&tally.problems, &tally.silent}) {
    for (const std::string& text : *texts) {
      if (std::ranges::count(outcome.warnings, text) == 0) outcome.warnings.push_back(text);
    }
  }
  return {};
}

void Gateways::Reopen(bool may_be_fenced) {
  const uint64_t switches = switches_.record().leg;
  Change([&](Shared& shared) {
    shared.roll.Reopen(switches, may_be_fenced);
    shared.roll.Settle();
  });
}

void Gateways::AwaitServing(net::Loop& loop) {
  const auto is_serving = [](Shared& shared) {
    return shared.roll.step() == SwitchStep::kServe && shared.roll.Count().complete;
  };
  if (any()) Await(loop, is_serving, kFreshSurveyTimeout).Ignore();
}

}  // namespace keyferry::migrate
