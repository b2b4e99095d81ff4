#include "proxy/serve/sender.h"

#include <algorithm>
#include <array>

#include "proxy/base/log.h"
#include "proxy/base/text.h"
#include "proxy/resp/writer.h"

namespace keyferry::serve {
namespace {

using namespace std::chrono_literals;
using Phase = link::FeedStatus::Phase;

constexpr Millis kReplicaTimeout = 60s;
constexpr Millis kKeepAlivePeriod = 1s;
constexpr Millis kPollPeriod = 50ms;
// How long a replica is kept waiting for a source that is not sending a snapshot.
constexpr Millis kSourceWait = 3s;
// How long one that is ahead of us, as when it comes straight from the source, waits for us.
constexpr Millis kCatchUpWait = 2s;
constexpr Millis kWarningPeriod = 1min;
constexpr size_t kBasePieceBytes = 128 << 10;
constexpr size_t kMaxUnsentBytes = 128 << 10;
// After this much without a wait, the replica's ACKs and a stop get their turn.
constexpr size_t kBytesBetweenPolls = 1 << 20;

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

class Sender {
 public:
  Sender(Shard& shard, net::Stream& stream, const SyncRequest& request)
      : shard_(shard),
        stream_(stream),
        loop_(stream.loop()),
        request_(request),
        entry_(shard.roster, request.address),
        replica_{.address = request.address, .heard = SteadyNow()} {}

  // Opens what is to be sent. An error's message is the reply, code and all.
  Status Prepare() {
    KF_TRY(AwaitHistory());
    if (request_.snapshot_only) KF_TRY(Freshen());
    KF_TRY(KeepWaiting([this] { return !JustAhead(); }, kCatchUpWait));
    aof::Store& store = feed_->store();
    KF_TRY(Look());
    if (!Continues()) {
      if (!view_.has_base) {
        return NotNow(
            "keyferry has dropped its snapshot to save disk, so it cannot give a full sync; run "
            "`keyferry aof rewrite`, and use --reclaim rewrite");
      }
      KF_ASSIGN(base_, store.OpenBase(loop_, view_.epoch, view_.base_seq)
                           .In("NOMASTERLINK keyferry cannot read its snapshot"));
    }
    KF_ASSIGN(cursor_, store
                           .OpenServed(view_.epoch, request_.psync ? view_.identity.id : "",
                                       base_ ? view_.base_offset : request_.had.value_or(view_.end))
                           .In("NOMASTERLINK keyferry cannot read its AOF"));
    return {};
  }

  // Ends with the reason, or with success once a mere snapshot has been sent.
  Status Run() {
    const aof::Identity& identity = view_.identity;
    log::Info("replica {}: {} from offset {}", request_.address.ToString(),
              base_ ? "full sync" : "partial resync", cursor_->offset().value());
    if (!base_) {
      ++shard_.partial_syncs;
      stream_.Send(fmt::format("+CONTINUE{}\r\n", request_.psync2 ? " " + identity.id : ""));
      return SendStream();
    }
    ++shard_.full_syncs;
    if (request_.had) ++shard_.partial_syncs_refused;
    if (request_.psync) {
      stream_.Send(fmt::format("+FULLRESYNC {} {}\r\n", identity.id, view_.base_offset.value()));
    }
    KF_TRY(SendBase());
    base_.reset();
    if (request_.snapshot_only) return Flush(0);
    // It counts no offsets, so it can be sent what the AOF lacks.
    if (!request_.psync && view_.base_db != 0)
      SendCommand({"SELECT", resp::Decimal(view_.base_db)});
    return SendStream();
  }

 private:
  Status Look() {
    const std::optional<aof::ServedView> served = feed_->store().served();
    if (!served) return NotNow("keyferry is taking a new snapshot of its source");
    view_ = *served;
    return {};
  }

  [[nodiscard]] bool JustAhead() const {
    const std::optional<aof::ServedView> served = feed_->store().served();
    return served && request_.id == served->identity.id && request_.had > served->end;
  }

  [[nodiscard]] bool Continues() const {
    return request_.had && !request_.snapshot_only &&
           (request_.psync2 || request_.id == view_.identity.id) &&
           view_.Continues(request_.id, *request_.had);
  }

  // Before the answer, newlines keep a replica from timing out. Running out of time is no error.
  Status KeepWaiting(const std::function<bool()>& done, Millis limit) {
    const SteadyTime start = SteadyNow();
    for (SteadyTime nudged = start; !done() && Since(start) < limit;) {
      KF_TRY(loop_.Sleep(kPollPeriod));
      KF_TRY(Hear().As(Code::kStopped));
      if (Since(nudged) < kKeepAlivePeriod) continue;
      stream_.Send("\n");
      nudged = SteadyNow();
    }
    return {};
  }

  Status AwaitHistory() {
    SteadyTime hopeful = SteadyNow();
    const auto ready = [this] {
      return (feed_ = shard_.feed) != nullptr && feed_->store().served();
    };
    KF_TRY(KeepWaiting(
        [&] {
          if (ready()) return true;
          if (feed_ != nullptr && feed_->status().phase == Phase::kSnapshot) hopeful = SteadyNow();
          return Since(hopeful) > kSourceWait;
        },
        net::kForever));
    return ready() ? Status() : NotNow("keyferry has no snapshot of its source yet");
  }

  // Whoever asks for the snapshot alone takes it for the present data.
  Status Freshen() {
    if (NothingWrittenSinceBase(feed_->store())) return {};
    Status outcome;
    {
      net::Worker rewriter("serve-rewrite", [&](net::Loop& own) { outcome = feed_->Rewrite(own); });
      KF_TRY(KeepWaiting([&] { return rewriter.finished(); }, net::kForever));
    }
    return outcome.As(Code::kRetry)
        .In("NOMASTERLINK keyferry's snapshot is out of date, and no new one could be taken");
  }

  // A PSYNC replica finds the stream's database in it, or in a SELECT that the source sent next.
  Status SendBase() {
    SetState("send_bulk");
    stream_.Send(fmt::format("${}\r\n", view_.base_bytes));
    std::string piece;
    for (uint64_t at = 0; at < view_.base_bytes; at += piece.size()) {
      piece.resize(std::min<uint64_t>(kBasePieceBytes, view_.base_bytes - at));
      KF_TRY(base_->ReadExactly(at, piece));
      KF_TRY(Send(piece));
    }
    return {};
  }

  Status SendStream() {
    replica_.heard = SteadyNow();
    SetState("online");
    const net::Notifier::Subscription subscription(feed_->store().changes(), loop_);
    while (true) {
      KF_ASSIGN(const std::string_view bytes, cursor_->Next());
      KF_TRY(bytes.empty() ? AwaitMore() : Send(bytes));
    }
  }

  // Any byte of ours would shift a PSYNC replica's offset, so it lives on the source's PINGs.
  Status AwaitMore() {
    const size_t heard = stream_.input().size();
    const auto news = [&] {
      if (stream_.input().size() > heard || !stream_.state().ok()) return true;
      const std::optional<aof::ServedView> now = feed_->store().served();
      return !now || now->epoch != view_.epoch || now->end > cursor_->offset() ||
             (request_.psync && now->identity.id != view_.identity.id);
    };
    const Status waited = loop_.WaitUntil(news, kKeepAlivePeriod);
    if (loop_.stopping()) return {Code::kStopped, "stopped"};
    KF_TRY(Hear());
    if (!request_.psync) {
      if (!waited.ok() && stream_.unsent() == 0) SendCommand({"PING"});
    } else if (Since(replica_.heard) > kReplicaTimeout) {
      return {Code::kTimeout, "it has stopped acknowledging"};
    }
    return {};
  }

  void SendCommand(std::initializer_list<std::string_view> args) {
    std::string command;
    resp::AppendCommand(command, args);
    stream_.Send(command);
  }

  Status Send(std::string_view bytes) {
    stream_.Send(bytes);
    shard_.sent_bytes += std::ssize(bytes);
    unpolled_bytes_ += bytes.size();
    if (unpolled_bytes_ >= kBytesBetweenPolls) {
      unpolled_bytes_ = 0;
      KF_TRY(loop_.Sleep(0ms));
    }
    return Flush(kMaxUnsentBytes);
  }

  // A replica that loads its snapshot reads nothing for long, but sends newlines meanwhile.
  Status Flush(size_t at_most) {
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

  // Nothing that a replica sends gets a reply, which would land in its stream.
  Status Hear() {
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
    if (stream_.input().size() > kMaxRequestBytes)
      return {Code::kDamaged, "it sent a huge command"};
    return stream_.state();
  }

  void SetState(std::string_view state) {
    replica_.state = state;
    entry_.Set(replica_);
  }

  Shard& shard_;
  net::Stream& stream_;
  net::Loop& loop_;
  const SyncRequest& request_;
  Roster::Entry entry_;
  Replica replica_;
  resp::CommandScanner scanner_;

  link::Feed* feed_ = nullptr;
  aof::ServedView view_;                  // As at the answer.
  std::unique_ptr<io::ByteSource> base_;  // Null for a partial resync.
  std::unique_ptr<aof::ServedCursor> cursor_;
  size_t unpolled_bytes_ = 0;
};

}  // namespace

bool Replicate(Shard& shard, net::Stream& stream, const SyncRequest& request) {
  const std::string name = request.address.ToString();
  Sender sender(shard, stream, request);
  const Status prepared = sender.Prepare();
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
  const Status ended = sender.Run();
  if (!ended.ok() && !ended.Is(Code::kStopped)) log::Info("replica {}: {}", name, ended.message());
  return false;
}

}  // namespace keyferry::serve
