#include "cli/host/gateway_link.h"

#include "cli/control/control_client.h"
#include "config/pair_table.h"
#include "core/base/log.h"
#include "migrate/handover/gateways/gateway_file.h"

namespace keyferry::cli {
namespace {

using gateway::GatewayOrder;

constexpr Millis kBetweenTriesToReach{50};
constexpr Millis kBetweenLateTries = std::chrono::seconds(1);
constexpr int kEarlyTries = 600;
constexpr Millis kFarewellTimeout = std::chrono::seconds(2);

bool IsOnlyLocal(const std::string& text) {
  const config::Parsed<config::Address> address = config::ParseAddress(text);
  return address.ok() && address->kind != config::Address::Kind::kSentinel &&
         (address->kind == config::Address::Kind::kUnix || config::IsLoopback(address->tcp.host));
}

// Nothing if `has_more_to_say` comes first.
std::optional<Result<GatewayOrder>> AwaitOrder(net::Loop& loop, control::Call& call,
                                               const std::function<bool()>& has_more_to_say) {
  for (const SteadyTime give_up = SteadyNow() + gateway::kLongestSilence;;) {
    const Status waited =
        loop.WaitUntil([&] { return call.has_news() || has_more_to_say(); }, Until(give_up));
    if (!waited.ok()) return waited.In("the migration does not answer");
    if (!call.has_news()) return std::nullopt;
    Result<control::ControlReply> reply = call.Next(Millis(0));
    if (!reply.ok()) return reply.status();
    if (!reply->last) continue;
    if (reply->order) return std::move(*reply->order);
    return Status(reply->code == Code::kOk ? Code::kFailed : reply->code, reply->error);
  }
}

}  // namespace

GatewayLink::GatewayLink(gateway::LinkDesk& desk, size_t index, control::Whereabouts place)
    : desk_(desk), index_(index), place_(std::move(place)) {
  worker_.emplace("link", [this](net::Loop& loop) { Follow(loop); });
}

GatewayLink::~GatewayLink() {
  worker_.reset();
  last_.leaving = true;
  net::Loop loop;
  control::Ask(loop, place_, {.command = control::Command::kGateway, .gateway = last_}, {},
               kFarewellTimeout)
      .status()
      .Ignore();
}

// The same address would be another server here.
Status GatewayLink::CheckReach(const GatewayOrder& order) const {
  for (const std::string& side : {order.serving.address, order.idle.address}) {
    if (place_.at && !config::IsLoopback(place_.at->tcp.host) && IsOnlyLocal(side))
      return Error(Code::kUsage, "the migration uses {}, which only its own machine can reach",
                   side);
  }
  return {};
}

void GatewayLink::Follow(net::Loop& loop) {
  const net::Notifier::Subscription on_change(desk_.changes(), loop);
  // To hang up on a question before the next has come would say that the gateway is dead.
  std::optional<control::Call> open_question;
  std::optional<gateway::LinkDesk::News> news;
  std::string trouble;
  for (int tries = 0;
       loop.WaitUntil([&] { return (news = desk_.news(index_)).has_value(); }, net::kForever)
           .ok() &&
       news && !loop.stopping();) {
    news->answer.sequence = last_.sequence + 1;
    last_ = news->answer;
    const auto has_more_to_say = [&, said = news->version] {
      const auto now = desk_.news(index_);
      return now && now->version != said;
    };
    Result<control::Call> call = control::Call::Connect(loop, place_);
    if (call.ok()) call->Start({.command = control::Command::kGateway, .gateway = last_});
    auto heard =
        call.ok() ? AwaitOrder(loop, *call, has_more_to_say) : Result<GatewayOrder>(call.status());
    if (!heard) {
      open_question = std::move(*call);
      continue;
    }
    open_question.reset();
    if (loop.stopping()) return;
    Result<GatewayOrder> order = std::move(*heard);
    if (order.status().Is(Code::kGone) && !place_.at) {
      const std::string dir = place_.pair.empty() ? place_.dir
                                                  : config::PairsDir(place_.dir) + "/" +
                                                        config::FolderNameOf(place_.pair);
      Result<GatewayOrder> last = migrate::LastOrderIn(io::RealFileSystem(), dir);
      if (!last.status().Is(Code::kGone)) order = std::move(last);
    }
    const Status outcome = order.ok() ? CheckReach(*order) : order.status();
    if (outcome.Is(Code::kUsage)) desk_.Abort(outcome);
    if (std::exchange(trouble, outcome.message()) != outcome.message() && !outcome.ok())
      log::Warn("no word from the migration: {}", trouble);
    desk_.Post(index_, outcome.ok() ? std::optional(*order) : std::nullopt);
    tries = outcome.ok() ? 0 : tries + 1;
    // A migration that is finished answers at once, and always the same.
    const bool is_last = outcome.ok() && order->attempt == migrate::kNoAttempt;
    if (is_last || tries > 0)
      loop.Sleep(is_last || tries > kEarlyTries ? kBetweenLateTries : kBetweenTriesToReach)
          .Ignore();
  }
}

}  // namespace keyferry::cli
