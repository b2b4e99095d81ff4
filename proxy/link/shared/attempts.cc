#include "proxy/link/shared/attempts.h"

#include "proxy/base/log.h"
#include "proxy/link/shared/source_reset.h"

namespace keyferry::link {
namespace {

// A source that has never answered is then taken to be a wrong address. It counts from the first
// try, since a shard may have waited long for its turn.
constexpr Millis kFirstAnswerWait = std::chrono::seconds(3);

}  // namespace

Result<config::Address> Attempts::Locate(net::Loop& loop) {
  if (!first_try_) first_try_ = SteadyNow();
  auto address = shared_.options.locate(loop);
  if (!address.ok()) return source_exists_ ? address.status().As(Code::kRetry) : address.status();
  shared_.board.Set(&Board::Facts::source, address->ToString());
  return address;
}

bool Attempts::Conclude(Status why, std::string_view next) {
  Board& board = shared_.board;
  const bool wrong_address =
      !source_exists_ &&
      (why.Is(Code::kDamaged) || Since(first_try_.value_or(SteadyNow())) > kFirstAnswerWait);
  const std::string source = board.Read().source;
  why = why.In(source.empty() ? "source" : "source " + source);
  if (why.Is(Code::kFailed) || wrong_address) {
    board.Set(&Board::Facts::obstacle, why.As(Code::kFailed));
    board.Set(&Board::Facts::phase, FeedStatus::Phase::kFailed);
    return false;
  }
  // The feed shows a hold for as long as it lasts, and it has been logged.
  if (HeldReset(shared_.store)) {
    board.Set(&Board::Facts::obstacle, {});
    return true;
  }
  board.Set(&Board::Facts::obstacle, why.As(Code::kRetry));
  if (source_exists_ && std::exchange(last_logged_, why.message()) != why.message()) {
    log::Warn("{}; {}", why.message(), next);
  }
  return true;
}

Result<std::shared_ptr<void>> AwaitTurn(const FeedOptions& options, net::Loop& loop) {
  return options.snapshot_turn ? options.snapshot_turn(loop) : std::shared_ptr<void>();
}

}  // namespace keyferry::link
