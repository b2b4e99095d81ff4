#include "proxy/serve_replicas/offer.h"

#include <algorithm>
#include <array>

#include "core/base/text.h"

namespace keyferry::serve {
namespace {

// How long a replica is kept waiting for a source that is not sending a snapshot.
constexpr Millis kSourceWait = std::chrono::seconds(3);
// How long one that is ahead of us, as when it comes straight from the source, waits for us.
constexpr Millis kCatchUpWait = std::chrono::seconds(2);

// Replicas ask for PSYNC again after this code. After any other they fall back to SYNC, for good.
template <typename... Args>
Status NotNow(fmt::format_string<Args...> format, Args&&... args) {
  return {Code::kRetry, "NOMASTERLINK " + fmt::format(format, std::forward<Args>(args)...)};
}

// Whether the base still is the source's data set.
bool NothingWrittenSinceBase(aof::Store& store) {
  static constexpr std::array kHarmless = {"ping", "select", "replconf", "publish", "spublish"};
  const aof::View view = store.view();
  if (view.base != aof::BaseState::kComplete) return false;
  const auto cursor = store.OpenCursor({view.epoch, view.base_offset});
  while (cursor.ok()) {
    const Result<const aof::Entry*> entry = (*cursor)->Next();
    if (!entry.ok() || *entry == nullptr) return entry.ok();
    const auto is = [&](std::string_view name) {
      return EqualsIgnoreCase((*entry)->args[0], name);
    };
    if (!(*entry)->args.empty() && std::ranges::none_of(kHarmless, is)) break;
  }
  return false;
}

Result<link::Feed*> AwaitHistory(ServedShard& shard, Downstream& replica) {
  link::Feed* feed = nullptr;
  SteadyTime hopeful = SteadyNow();
  const auto ready = [&] { return (feed = shard.feed) != nullptr && feed->store().served(); };
  const auto decided = [&] {
    if (ready()) return true;
    if (feed != nullptr && feed->status().phase == link::FeedStatus::Phase::kSnapshot) {
      hopeful = SteadyNow();
    }
    return Since(hopeful) > kSourceWait;
  };
  KF_TRY(replica.KeepWaiting(decided, net::kForever));
  if (!ready()) return NotNow("keyferry has no snapshot of its source yet");
  return feed;
}

// Whoever asks for the snapshot alone takes it for the present data.
Status Freshen(link::Feed& feed, Downstream& replica) {
  if (NothingWrittenSinceBase(feed.store())) return {};
  Status outcome;
  {
    net::Worker rewriter("serve-rewrite", [&](net::Loop& own) { outcome = feed.Rewrite(own); });
    KF_TRY(replica.KeepWaiting([&] { return rewriter.finished(); }, net::kForever));
  }
  return outcome.As(Code::kRetry)
      .In("NOMASTERLINK keyferry's snapshot is out of date, and no new one could be taken");
}

bool JustAhead(const ReplicaRequest& request, const std::optional<aof::ServedView>& view) {
  return view && request.id == view->identity.id && request.had > view->end;
}

bool Continues(const ReplicaRequest& request, const aof::ServedView& view) {
  return request.had && !request.snapshot_only &&
         (request.psync2 || request.id == view.identity.id) &&
         view.Continues(request.id, *request.had);
}

}  // namespace

Result<Offer> MakeOffer(ServedShard& shard, Downstream& replica, const ReplicaRequest& request) {
  KF_ASSIGN(link::Feed* const feed, AwaitHistory(shard, replica));
  if (request.snapshot_only) KF_TRY(Freshen(*feed, replica));
  aof::Store& store = feed->store();
  KF_TRY(replica.KeepWaiting([&] { return !JustAhead(request, store.served()); }, kCatchUpWait));
  const std::optional<aof::ServedView> view = store.served();
  if (!view) return NotNow("keyferry is taking a new snapshot of its source");
  Offer offer{store, *view};
  if (!Continues(request, *view)) {
    if (!view->has_base) {
      return NotNow(
          "keyferry has dropped its snapshot to save disk, so it cannot give a full sync; run "
          "`keyferry aof rewrite`, and use --reclaim rewrite");
    }
    KF_ASSIGN(offer.base, store.OpenBase(replica.stream().loop(), view->epoch, view->base_seq)
                              .In("NOMASTERLINK keyferry cannot read its snapshot"));
  }
  const Offset from = offer.base ? view->base_offset : request.had.value_or(view->end);
  KF_ASSIGN(offer.cursor,
            store.OpenServed(view->epoch, request.psync ? view->identity.id : "", from)
                .In("NOMASTERLINK keyferry cannot read its AOF"));
  return offer;
}

}  // namespace keyferry::serve
