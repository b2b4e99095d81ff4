#include "proxy/serve_replicas/downstream.h"

#include <algorithm>
#include <array>

#include "core/base/log.h"
#include "core/base/text.h"
#include "core/resp/encode.h"

namespace keyferry::serve {
namespace {

constexpr Millis kReplicaTimeout = std::chrono::seconds(60);
constexpr Millis kPollPeriod{50};
constexpr size_t kMaxUnsentBytes = 128 << 10;
// After this much without a wait, the replica's ACKs and a stop get their turn.
constexpr size_t kBytesBetweenPolls = 1 << 20;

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

constexpr Millis kWarningPeriod = std::chrono::minutes(1);
constexpr size_t kBasePieceBytes = 128 << 10;

class Sender {
 public:
  Sender(ServedShard& shard, Downstream& replica, const ReplicaRequest& request, Offer offer)
      : shard_(shard),
        replica_(replica),
        stream_(replica.stream()),
        request_(request),
        offer_(std::move(offer)) {}

  // Ends with the reason, or with success once a mere snapshot has been sent.
  Status Run() {
    const aof::Identity& identity = offer_.view.identity;
    log::Info("replica {}: {} from offset {}", request_.address.ToString(),
              offer_.base ? "full sync" : "partial resync", offer_.cursor->offset().value());
    if (!offer_.base) {
      ++shard_.partial_syncs;
      stream_.Send(fmt::format("+CONTINUE{}\r\n", request_.psync2 ? " " + identity.id : ""));
      return SendStream();
    }
    ++shard_.full_syncs;
    if (request_.had) ++shard_.partial_syncs_refused;
    if (request_.psync) {
      stream_.Send(
          fmt::format("+FULLRESYNC {} {}\r\n", identity.id, offer_.view.base_offset.value()));
    }
    KF_TRY(SendBase());
    offer_.base.reset();
    if (request_.snapshot_only) return replica_.Flush(0);
    // It counts no offsets, so it can be sent what the AOF lacks.
    if (!request_.psync && offer_.view.base_db != 0)
      replica_.SendCommand({"SELECT", resp::Decimal(offer_.view.base_db)});
    return SendStream();
  }

 private:
  // A PSYNC replica finds the stream's database in it, or in a SELECT that the source sent next.
  Status SendBase() {
    replica_.SetState("send_bulk");
    stream_.Send(fmt::format("${}\r\n", offer_.view.base_bytes));
    std::string piece;
    for (uint64_t at = 0; at < offer_.view.base_bytes; at += piece.size()) {
      piece.resize(std::min<uint64_t>(kBasePieceBytes, offer_.view.base_bytes - at));
      KF_TRY(offer_.base->ReadExactly(at, piece));
      KF_TRY(replica_.Send(piece));
    }
    return {};
  }

  Status SendStream() {
    replica_.SetState("online");
    const net::Notifier::Subscription subscription(offer_.store.changes(), stream_.loop());
    while (true) {
      KF_ASSIGN(const std::string_view bytes, offer_.cursor->Next());
      KF_TRY(bytes.empty() ? AwaitMore() : replica_.Send(bytes));
    }
  }

  // Any byte of ours would shift a PSYNC replica's offset, so it lives on the source's PINGs.
  Status AwaitMore() {
    const size_t heard = stream_.input().size();
    const auto news = [&] {
      if (stream_.input().size() > heard || !stream_.state().ok()) return true;
      const std::optional<aof::ServedView> now = offer_.store.served();
      return !now || now->epoch != offer_.view.epoch || now->end > offer_.cursor->offset() ||
             (request_.psync && now->identity.id != offer_.view.identity.id);
    };
    const Status waited = stream_.loop().WaitUntil(news, kKeepAlivePeriod);
    if (stream_.loop().stopping()) return {Code::kStopped, "stopped"};
    KF_TRY(replica_.Hear());
    if (!request_.psync) {
      if (!waited.ok() && stream_.unsent() == 0) replica_.SendCommand({"PING"});
    } else if (replica_.silent()) {
      return {Code::kTimeout, "it has stopped acknowledging"};
    }
    return {};
  }

  ServedShard& shard_;
  Downstream& replica_;
  net::Stream& stream_;
  const ReplicaRequest& request_;
  Offer offer_;
};

}  // namespace

Status Downstream::KeepWaiting(const std::function<bool()>& done, Millis limit) {
  const SteadyTime start = SteadyNow();
  for (SteadyTime nudged = start; !done() && Since(start) < limit;) {
    KF_TRY(stream_.loop().Sleep(kPollPeriod));
    KF_TRY(Hear().As(Code::kStopped));
    if (Since(nudged) < kKeepAlivePeriod) continue;
    stream_.Send("\n");
    nudged = SteadyNow();
  }
  return {};
}

void Downstream::SendCommand(std::initializer_list<std::string_view> args) {
  std::string command;
  resp::AppendCommand(command, args);
  stream_.Send(command);
}

Status Downstream::Send(std::string_view bytes) {
  stream_.Send(bytes);
  shard_.sent_bytes += std::ssize(bytes);
  unpolled_bytes_ += bytes.size();
  if (unpolled_bytes_ >= kBytesBetweenPolls) {
    unpolled_bytes_ = 0;
    KF_TRY(stream_.loop().Sleep(Millis(0)));
  }
  return Flush(kMaxUnsentBytes);
}

// A replica that loads its snapshot reads nothing for long, but sends newlines meanwhile.
Status Downstream::Flush(size_t at_most) {
  SteadyTime moved = SteadyNow();
  while (true) {
    const size_t unsent = stream_.unsent();
    Status drained = stream_.Drain(at_most, kKeepAlivePeriod);
    if (!drained.ok() && !drained.Is(Code::kTimeout)) return drained;
    KF_TRY(Hear());
    if (drained.ok()) return {};
    if (stream_.unsent() < unsent) moved = SteadyNow();
    if (Since(std::max(moved, replica_.heard)) > kReplicaTimeout) {
      return {Code::kTimeout, "it has stopped reading"};
    }
  }
}

Status Downstream::Hear() {
  if (stream_.input().empty()) return stream_.state();
  resp::Scan scan = resp::Scan::kDone;
  while ((scan = scanner_.Next(stream_.input())) == resp::Scan::kDone) {
    const resp::Args args = scanner_.args();
    if (args.size() >= 3 && EqualsIgnoreCase(args[0], "replconf") &&
        EqualsIgnoreCase(args[1], "ack")) {
      replica_.acked = std::max(replica_.acked, Offset(ParseInt(args[2]).value_or(0)));
    }
    replica_.heard = SteadyNow();
    stream_.Consume(scanner_.raw().size());
  }
  entry_.Set(replica_);
  if (scan == resp::Scan::kMalformed) return scanner_.error();
  if (stream_.input().size() > kMaxRequestBytes) return {Code::kDamaged, "it sent a huge command"};
  return stream_.state();
}

void Downstream::SetState(std::string_view state) {
  replica_.state = state;
  replica_.heard = SteadyNow();
  entry_.Set(replica_);
}

bool Downstream::silent() const { return Since(replica_.heard) > kReplicaTimeout; }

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

bool Replicate(ServedShard& shard, net::Stream& stream, const ReplicaRequest& request) {
  const std::string name = request.address.ToString();
  Downstream replica(shard, stream, request.address);
  Result<Offer> offer = MakeOffer(shard, replica, request);
  const Status& prepared = offer.status();
  if (prepared.Is(Code::kStopped)) return false;
  if (!prepared.ok()) {
    // A refused replica asks again each second.
    if (Since(shard.last_warning) > kWarningPeriod) {
      shard.last_warning = SteadyNow();
      log::Warn("replica {} was refused: {}", name, prepared.message());
    }
    stream.Send(fmt::format("-{}\r\n", Printable(prepared.message())));
    return true;
  }
  const Status ended = Sender(shard, replica, request, std::move(*offer)).Run();
  if (!ended.ok() && !ended.Is(Code::kStopped)) log::Info("replica {}: {}", name, ended.message());
  return false;
}

}  // namespace keyferry::serve
