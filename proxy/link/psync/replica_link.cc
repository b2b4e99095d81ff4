#include "proxy/link/psync/replica_link.h"

#include <functional>
#include <string>

#include "core/base/crc64.h"
#include "core/base/log.h"
#include "core/base/text.h"
#include "core/client/node.h"
#include "core/io/file_system.h"
#include "proxy/aof/catalog.h"
#include "proxy/aof/checksums.h"
#include "proxy/aof/key_count.h"
#include "proxy/aof/writer.h"
#include "proxy/link/psync/stream_receiver.h"

namespace keyferry::link {
namespace {

// Destroying it removes the file, and so does the next start after a crash.
class StagedSnapshot {
 public:
  StagedSnapshot(io::FileSystem& files, const std::string& shard_dir,
                 ReplicaConnection& connection);
  ~StagedSnapshot();
  StagedSnapshot(const StagedSnapshot&) = delete;
  StagedSnapshot& operator=(const StagedSnapshot&) = delete;

  Status Append(std::string_view bytes);
  Result<uint64_t> CountKeys();
  // Gives `sink` all that was appended. kDamaged if that has changed on the disk.
  Status Replay(const std::function<Status(std::string_view)>& sink);

 private:
  io::FileSystem& files_;
  const std::string path_;
  ReplicaConnection& connection_;  // Kept alive meanwhile.
  std::unique_ptr<io::File> file_;
  aof::BlockChecksums sums_;
};

StagedSnapshot::StagedSnapshot(io::FileSystem& files, const std::string& shard_dir,
                               ReplicaConnection& connection)
    : files_(files),
      path_(aof::Layout(shard_dir).InAof(std::string(aof::kTemporaryPrefix) + "staged.rdb")),
      connection_(connection) {}

StagedSnapshot::~StagedSnapshot() {
  if (file_) files_.Remove(path_).Ignore();
}

Status StagedSnapshot::Append(std::string_view bytes) {
  if (!file_) {
    KF_ASSIGN(file_, files_.Open(path_, io::OpenMode::kCreate));
  }
  KF_TRY(file_->WriteAt(sums_.whole().bytes, bytes));
  sums_.Append(bytes);
  return {};
}

Result<uint64_t> StagedSnapshot::CountKeys() {
  return aof::KeysInSnapshot(*file_, [this] { return connection_.Pause(Millis(0)); }).In(path_);
}

Status StagedSnapshot::Replay(const std::function<Status(std::string_view)>& sink) {
  std::string block;
  for (aof::FileChecksum done; done.bytes < sums_.whole().bytes;) {
    const aof::FileChecksum next = sums_.UpTo(done.bytes + aof::BlockChecksums::kBlockBytes);
    block.resize(next.bytes - done.bytes);
    KF_TRY(file_->ReadExactly(done.bytes, block).In(path_));
    if (Crc64(block, done.crc) != next.crc) return aof::ChecksumMismatch().In(path_);
    KF_TRY(sink(block));
    KF_TRY(connection_.Pause(Millis(0)));
    done = next;
  }
  return {};
}

using Facts = LinkStatus::Facts;
using Kind = SyncAnswer::Kind;
using Phase = FeedStatus::Phase;

// Short: the source's backlog is running out meanwhile.
constexpr Millis kFirstPause{20};
constexpr Millis kLongestPause = std::chrono::seconds(1);
// Long: each attempt costs the source a fork.
constexpr Millis kFirstFullSyncPause{500};
constexpr Millis kLongestFullSyncPause = std::chrono::seconds(60);
// The source may cut a full sync that we see to its end, out of the sockets' buffers.
constexpr Millis kFullSyncSettlesAfter = std::chrono::seconds(2);
// An attempt that lasted this long was no failure.
constexpr Millis kSteadyAfter = std::chrono::seconds(1);

// Whether INFO shows that a PSYNC from `tip` would make the source fork. A shard that can continue
// must not wait for a turn, since the backlog is running out.
bool CannotContinue(const resp::Info& info, const aof::Tip& tip) {
  const auto first_byte = info.Number("repl_backlog_first_byte_offset");
  if (!first_byte) return false;
  const auto is_ours = [&](std::string_view field) { return info.Text(field) == tip.source.id; };
  return info.Number("repl_backlog_active") == 0 || *first_byte > tip.offset.value() + 1 ||
         !(is_ours("master_replid") || is_ours("master_replid2") || is_ours("run_id"));
}

// Tells a folder that is at its limit with nothing left to free from one that is being tidied.
class FolderWatch {
 public:
  FolderWatch(aof::Store& store, const config::AofOptions& options)
      : store_(store), limit_(options.max_disk_bytes.value_or(UINT64_MAX)) {}

  bool FullForGood(uint64_t wanted) {
    const uint64_t bytes = store_.disk_bytes();
    const auto retired = store_.Retired();
    if (std::exchange(bytes_, bytes) != bytes || !retired.ok() || !retired->empty())
      since_ = SteadyNow();
    return bytes + wanted + aof::kBookkeepingBytes > limit_ && Since(since_) > kPatience;
  }

 private:
  static constexpr Millis kPatience = std::chrono::seconds(5);

  aof::Store& store_;
  uint64_t limit_;
  uint64_t bytes_ = 0;
  SteadyTime since_ = SteadyNow();
};

Status TooLarge(const config::AofOptions& options, const SnapshotDecoder& decoder) {
  return Error(Code::kFailed,
               "the snapshot has {}{}, and does not fit in this shard's share of --max-disk ({}) "
               "beside what that must keep; raise the limit, and start again",
               FormatBytes(decoder.total_bytes().value_or(decoder.bytes())),
               decoder.total_bytes() ? "" : " or more",
               FormatBytes(options.max_disk_bytes.value_or(0)));
}

}  // namespace

ReplicaLink::ReplicaLink(const FeedParts& feed, SourceSampler& watch)
    : feed_(feed),
      sampler_(watch),
      reconnects_(feed),
      guard_(feed),
      backoff_(kFirstPause, kLongestPause),
      full_sync_backoff_(kFirstFullSyncPause, kLongestFullSyncPause),
      task_("link", [this](net::Loop& loop) { Run(loop); }) {}

void ReplicaLink::Run(net::Loop& loop) {
  for (;;) {
    const SteadyTime started = SteadyNow();
    full_sync_ = false;
    synced_at_.reset();
    const Status ended = Attempt(loop);
    feed_.store.writer().Rewind();
    feed_.link_status.Set(&Facts::phase, Phase::kConnecting);
    feed_.link_status.link_drained = SteadyTime();
    if (loop.stopping()) return;
    const auto pause = Conclude(ended, started);
    if (!pause || !loop.Sleep(*pause).ok()) return;
  }
}

std::optional<Millis> ReplicaLink::Conclude(Status why, SteadyTime started) {
  const bool settled = synced_at_ && Since(*synced_at_) > kFullSyncSettlesAfter;
  if (settled) ForgetCutFullSyncs();
  // Waiting costs the source no fork, and the operator's word should take effect soon.
  if (HeldReset(feed_.store)) full_sync_ = false;
  const bool cut_again = full_sync_ && !settled && why.Is(Code::kRetry) && ++full_syncs_cut_ > 1;
  if (cut_again) {
    why = Error(Code::kRetry,
                "{}; {} full syncs in a row were cut, most likely because writes during the sync "
                "overflow the source's client-output-buffer-limit for replicas: raise it, or "
                "else look in the source's log",
                why.message(), full_syncs_cut_);
  }
  if (!reconnects_.Conclude(why)) return std::nullopt;
  if (Since(started) > kSteadyAfter) backoff_.Reset();
  // After a whole snapshot, a quick return may still find the stream in the backlog.
  const bool forks_again = cut_again || (full_sync_ && !synced_at_);
  return forks_again ? full_sync_backoff_.Next() : backoff_.Next();
}

void ReplicaLink::ForgetCutFullSyncs() {
  full_syncs_cut_ = 0;
  full_sync_backoff_.Reset();
}

Status ReplicaLink::Attempt(net::Loop& loop) {
  aof::Writer& writer = feed_.store.writer();
  std::optional<aof::Tip> tip = writer.tip();
  std::shared_ptr<void> turn;
  if (!tip || tip->source.id.empty()) {
    KF_ASSIGN(turn, AwaitTurn(feed_.options, loop));
  }
  KF_ASSIGN(auto stream, Connect(loop));
  KF_TRY(sampler_.Follow(loop));
  ReplicaConnection connection(
      std::move(stream), feed_.link_status.Read().address.value_or(config::Address()),
      feed_.options.link.timeout, [this] { feed_.link_status.link_heard = SteadyNow(); });
  KF_ASSIGN(const SyncAnswer answer, Ask(connection, tip, turn));
  StreamReceiver::Manner manner{.takes_acks = answer.takes_acks};
  if (answer.kind == Kind::kContinue && tip) {
    KF_TRY(Continue(connection, *tip, answer));
  } else {
    SnapshotDecoder decoder;
    KF_TRY(TakeSnapshot(connection, answer, decoder));
    manner.held_back = !decoder.total_bytes();
  }
  turn.reset();
  tip = writer.tip();
  if (!tip) return Error(Code::kGone, "a new full sync was asked for");
  reconnects_.NoteSuccess();
  feed_.link_status.Set(&Facts::obstacle, {});
  feed_.link_status.Set(&Facts::phase, Phase::kStreaming);
  return StreamReceiver(feed_, connection.stream(), *tip, manner).Run();
}

Result<std::unique_ptr<net::Stream>> ReplicaLink::Connect(net::Loop& loop) {
  KF_ASSIGN(const config::Address address, reconnects_.Locate(loop));
  auto stream = ConnectAndLogIn(loop, address, kDefaultTimeout);
  if (stream.status().Is(Code::kFailed) && reconnects_.source_exists()) {
    // Only a refused login is final. A name or a certificate that was good may be so again.
    KF_TRY(net::Stream::Connect(loop, address, kDefaultTimeout).status().As(Code::kRetry));
  }
  if (stream.ok()) feed_.link_status.Set(&Facts::address, address);
  return stream;
}

Result<SyncAnswer> ReplicaLink::Ask(ReplicaConnection& connection,
                                    const std::optional<aof::Tip>& tip,
                                    std::shared_ptr<void>& turn) {
  const Facts facts = feed_.link_status.Read();
  const std::string& psync_command =
      feed_.options.link.PsyncCommandOf(facts.address.value_or(config::Address()));
  judged_ = !guard_.armed();
  const auto vet = [&](std::string_view info) -> Status {
    net::Loop& loop = connection.stream().loop();
    if (!judged_) {
      KF_ASSIGN(judged_, guard_.Check(loop, ParseSourceInfo(info)));
    }
    if (!turn && tip && CannotContinue(resp::Info(info), *tip)) {
      KF_ASSIGN(turn, AwaitTurn(feed_.options, loop));
    }
    return {};
  };
  Handshake handshake({.psync_command = psync_command,
                       .listening_port = feed_.options.listening_port,
                       .id = tip ? tip->source.id : "",
                       .offset = tip ? tip->offset : Offset(),
                       .choose_format = facts.has_two_formats,
                       .read_info = !judged_ || (!turn && feed_.options.snapshot_turn)});
  const Status shaken = connection.Shake(
      handshake, [this] { ShowSnapshot(); }, vet);
  if (handshake.answered()) reconnects_.NoteAnswer();
  KF_TRY(shaken);
  const SyncAnswer& answer = handshake.answer();
  if (answer.kind == Kind::kSync) {
    const std::string& refusal = answer.psync_refusal;
    log::Warn(
        "source {} answers {} {}; using SYNC, which cannot resume: each cut of the link or "
        "restart will cost a full sync",
        facts.source, psync_command, refusal.empty() ? "as if it were SYNC" : "with " + refusal);
  } else if (answer.kind == Kind::kFullResync && tip) {
    log::Warn("source {} cannot continue from offset {}; taking a full sync", facts.source,
              tip->offset.value());
  }
  feed_.link_status.Set(&Facts::protocol, answer.kind == Kind::kSync ? "sync" : "psync");
  return answer;
}

Status ReplicaLink::Continue(ReplicaConnection& connection, const aof::Tip& tip,
                             const SyncAnswer& answer) {
  aof::Writer& writer = feed_.store.writer();
  if (answer.id != tip.source.id) {
    KF_TRY(Persist(connection, [&] { return writer.ChangeId(answer.id); }));
  }
  ForgetCutFullSyncs();
  guard_.Lift();
  if (const auto now = writer.tip()) feed_.source_position.SetLineage({now->epoch, now->source});
  log::Info("source {}: continuing from offset {}", feed_.link_status.Read().source,
            tip.offset.value());
  return {};
}

void ReplicaLink::ShowSnapshot() {
  if (full_syncs_cut_ < 2) feed_.link_status.Set(&Facts::obstacle, {});
  feed_.link_status.Set(&Facts::phase, Phase::kSnapshot);
}

Status ReplicaLink::TakeSnapshot(ReplicaConnection& connection, const SyncAnswer& answer,
                                 SnapshotDecoder& decoder) {
  aof::Writer& writer = feed_.store.writer();
  full_sync_ = true;
  ShowSnapshot();
  Epoch epoch = Epoch::kNone;
  const auto append = [&](std::string_view bytes) -> Status {
    if (epoch == Epoch::kNone) {
      KF_ASSIGN(epoch, BeginEpoch(answer, decoder));
    }
    return writer.AppendBase(bytes);
  };
  const auto sink = [&](std::string_view bytes) -> Status {
    if (decoder.total_bytes() > feed_.options.aof.max_disk_bytes.value_or(UINT64_MAX))
      return TooLarge(feed_.options.aof, decoder);
    if (Status first = append(bytes); !first.Is(Code::kNoSpace)) return first;
    const std::string copy(bytes);
    FolderWatch folder(feed_.store, feed_.options.aof);
    return Persist(connection, [&] {
      const Status again = append(copy);
      return again.Is(Code::kNoSpace) && folder.FullForGood(copy.size())
                 ? TooLarge(feed_.options.aof, decoder)
                 : again;
    });
  };
  Status status = judged_ ? connection.Receive(decoder, sink)
                          : ReceiveStaged(connection, answer, decoder, sink);
  if (status.ok()) status = Persist(connection, [&] { return writer.FinishBase(decoder.crc()); });
  if (!status.ok()) {
    writer.End(epoch);
    return status.In(fmt::format("after {} of the snapshot", FormatBytes(decoder.bytes())));
  }
  log::Info("source {}: received a snapshot of {}", feed_.link_status.Read().source,
            FormatBytes(decoder.bytes()));
  synced_at_ = SteadyNow();
  return {};
}

Status ReplicaLink::ReceiveStaged(ReplicaConnection& connection, const SyncAnswer& answer,
                                  SnapshotDecoder& decoder,
                                  const std::function<Status(std::string_view)>& sink) {
  StagedSnapshot staged(feed_.files, feed_.options.dir, connection);
  const auto history = feed_.store.LastHistory();
  std::optional<bool> ours;
  KF_TRY(connection.Receive(decoder, [&](std::string_view bytes) {
    if (!ours) {
      const aof::RdbHead& head = decoder.head();
      const ReplicationPosition position = answer.kind == Kind::kFullResync
                                               ? ReplicationPosition{{answer.id}, answer.offset}
                                               : ReplicationPosition{{head.id}, head.offset};
      ours = !history || Descends({position}, *history);
    }
    return *ours ? sink(bytes) : staged.Append(bytes);
  }));
  if (ours.value_or(true)) return {};
  KF_ASSIGN(const uint64_t keys, staged.CountKeys());
  KF_TRY(guard_.CheckCount(connection.stream().loop(), keys));
  return staged.Replay(sink);
}

Result<Epoch> ReplicaLink::BeginEpoch(const SyncAnswer& answer, const SnapshotDecoder& decoder) {
  const aof::RdbHead& head = decoder.head();
  aof::SnapshotOrigin origin{.offset = answer.offset.value_or(Offset()),
                             .db = head.db,
                             .total_bytes = decoder.total_bytes()};
  Lineage lineage{.history = {.id = answer.id}};
  if (answer.kind == Kind::kFullResync) {
    origin.id = answer.id;
  } else if (head.offset && !head.id.empty()) {
    lineage.history.id = origin.id = head.id;
    origin.offset = *head.offset;
  } else {
    // The origin has no id, so that no PSYNC is ever tried from an offset that is not the source's.
    lineage.offsets = answer.offset ? Lineage::Offsets::kUnaligned : Lineage::Offsets::kNone;
  }
  feed_.source_position.SetLineage(lineage);
  origin.source_time = feed_.source_position.TimeAt(origin.offset);
  KF_ASSIGN(lineage.epoch, feed_.store.writer().BeginBase(origin));
  feed_.source_position.SetLineage(lineage);
  return lineage.epoch;
}

Status ReplicaLink::Persist(ReplicaConnection& connection, const std::function<Status()>& write) {
  return WriteOnceThereIsSpace(feed_.link_status, write,
                               [&](Millis pause) { return connection.Pause(pause); });
}

}  // namespace keyferry::link
