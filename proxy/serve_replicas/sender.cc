#include "proxy/serve_replicas/sender.h"

#include <algorithm>

#include "core/base/log.h"
#include "core/base/text.h"
#include "core/resp/encode.h"

namespace keyferry::serve {
namespace {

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
