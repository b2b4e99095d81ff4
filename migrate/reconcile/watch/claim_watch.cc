#include "migrate/reconcile/watch/claim_watch.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kClaimTimeout = std::chrono::seconds(1);

}  // namespace

Status ClaimWatch::Identify(Side& side) {
  KF_TRY(side.servers->CheckIdle());
  KF_TRY(side.servers->Refresh(false));
  KF_ASSIGN(ClaimHolders holders, FindClaimHolders(*side.servers));
  // The claim must not be absent for a moment, so the new connections get it before the old close.
  std::swap(side.holders, holders);
  return holders.followed.empty() ? Status() : Announce(side);
}

Status ClaimWatch::Announce(Side& side) {
  Claim claim = rivals_.claim();
  claim.id = journal_.folder.Get(&FolderRecord::id);
  const std::string name = claim.Encode();
  Status first_error;
  for (Node* master : side.holders.masters) {
    if (refusing_.contains(master->name())) continue;
    const Status named = master->Call({"CLIENT", "SETNAME", name}).status();
    if (named.Is(Code::kFailed) && master->connected()) {
      refusing_.insert(master->name());
    } else if (first_error.ok()) {
      first_error = named;
    }
  }
  return first_error;
}

Status ClaimWatch::WatchSources() {
  std::vector<RedisClient*> all;
  // Listing a busy server's clients takes time. Only what feeds the source can change unseen.
  const bool list = !listed_ || !rivals_.claim().upstream.empty();
  for (size_t i = 0; i < sources_.size(); ++i) {
    Side& side = sources_[i];
    if (!side.servers) {
      KF_ASSIGN(side.servers, endpoints_.ConnectSource(loop_, i, kClaimTimeout));
    }
    Status watched = Identify(side);
    if (watched.ok()) watched = Announce(side);
    // A Sentinel's master may be another by the next time.
    if (!watched.ok() && !side.servers->cluster()) side = {};
    KF_TRY(watched);
    all.push_back(side.servers.get());
  }
  KF_TRY(rivals_.LookAtSources(all, list));
  listed_ = true;
  return {};
}

Status ClaimWatch::Record() {
  Claim claim = rivals_.claim();
  claim.started = {};
  claim.upstream.clear();
  claim.downstream.clear();
  return journal_.folder.Update([&](FolderRecord& record) { record.claim = claim.Encode(); });
}

Status ClaimWatch::Poll() {
  const auto announce = [&]() -> Status {
    if (!target_.servers) {
      KF_ASSIGN(target_.servers, endpoints_.ConnectTarget(loop_, {.timeout = kClaimTimeout}));
    }
    KF_TRY(Identify(target_));
    rivals_.SetTargets(target_.holders.ids);
    return Announce(target_);
  };
  // Announced before it looks, so that of two which start together at least one sees the other.
  const Status announced = announce();
  const Status watched = WatchSources();
  if (!announced.ok() && target_.servers && !target_.servers->cluster()) target_ = {};
  if (target_.servers) KF_TRY(rivals_.LookAtTarget(*target_.servers, Rivals::Standing::kRunning));
  const Status trouble = !announced.ok() ? announced : !watched.ok() ? watched : Record();
  return trouble.Is(Code::kStopped) ? trouble : trouble.As(Code::kRetry);
}

}  // namespace keyferry::migrate
