#include "proxy/link/source/reconnects.h"

#include "core/base/log.h"
#include "proxy/link/source/source_reset.h"

namespace keyferry::link {
namespace {

// A source that has never answered is then taken to be a wrong address. It counts from the first
// try, since a shard may have waited long for its turn.
constexpr Millis kFirstAnswerWait = std::chrono::seconds(3);

}  // namespace

Result<config::Address> Reconnects::Locate(net::Loop& loop) {
  if (!first_try_) first_try_ = SteadyNow();
  auto address = feed_.options.locate(loop);
  if (!address.ok()) return source_exists_ ? address.status().As(Code::kRetry) : address.status();
  feed_.link_status.Set(&LinkStatus::Facts::source, address->ToString());
  return address;
}

bool Reconnects::Conclude(Status why, std::string_view next) {
  LinkStatus& link_status = feed_.link_status;
  const bool wrong_address =
      !source_exists_ &&
      (why.Is(Code::kDamaged) || Since(first_try_.value_or(SteadyNow())) > kFirstAnswerWait);
  const std::string source = link_status.Read().source;
  why = why.In(source.empty() ? "source" : "source " + source);
  if (why.Is(Code::kFailed) || wrong_address) {
    link_status.Set(&LinkStatus::Facts::obstacle, why.As(Code::kFailed));
    link_status.Set(&LinkStatus::Facts::phase, FeedStatus::Phase::kFailed);
    return false;
  }
  // The feed shows a hold for as long as it lasts, and it has been logged.
  if (HeldReset(feed_.store)) {
    link_status.Set(&LinkStatus::Facts::obstacle, {});
    return true;
  }
  link_status.Set(&LinkStatus::Facts::obstacle, why.As(Code::kRetry));
  if (source_exists_ && std::exchange(last_logged_, why.message()) != why.message()) {
    log::Warn("{}; {}", why.message(), next);
  }
  return true;
}

Result<std::shared_ptr<void>> AwaitTurn(const FeedOptions& options, net::Loop& loop,
                                        Millis timeout) {
  return options.snapshot_turn ? options.snapshot_turn(loop, timeout) : std::shared_ptr<void>();
}

}  // namespace keyferry::link
