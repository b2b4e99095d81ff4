#include "proxy/link/scan/copier.h"

#include <algorithm>
#include <unordered_set>

#include "core/base/crc64.h"
#include "core/base/log.h"
#include "core/base/text.h"
#include "core/rdb/value.h"
#include "core/resp/encode.h"
#include "proxy/aof/writer.h"
#include "proxy/link/scan/base_builder.h"

namespace keyferry::scan {
namespace {

using Facts = link::LinkStatus::Facts;

constexpr size_t kWriteBytes = 256 << 10;
// A rest lets the changes to one key add up, and leaves the source time for its clients.
constexpr Millis kShortestRest{10};
constexpr Millis kLongestRest{100};
constexpr Millis kBetweenLooks{100};
constexpr Millis kBetweenCounts{500};
constexpr Millis kBetweenStreamReads = std::chrono::seconds(3);
constexpr size_t kMaxStreamNameBytes = 64 << 20;

// SCAN repeats keys after the table has shrunk, and Redis refuses an RDB that does. Those keys are
// of the bucket that the cursor stands in, so they are among the last that it gave.
class RecentKeys {
 public:
  // False if the key, or one with the same hash, was added lately.
  bool Add(Db db, std::string_view key) {
    const size_t hash = std::hash<std::string_view>()(key) + db;
    if (older_.contains(hash) || !newer_.insert(hash).second) return false;
    if (newer_.size() == kGeneration) older_ = std::exchange(newer_, {});
    return true;
  }

 private:
  static constexpr size_t kGeneration = 1 << 16;
  std::unordered_set<size_t> newer_;
  std::unordered_set<size_t> older_;
};

// Without the payload's own checksum, with which every CRC would be 0.
uint64_t ChecksumOf(std::string_view payload) {
  return Crc64(payload.substr(0, payload.size() - std::min(payload.size(), sizeof(uint64_t))));
}

Status CheckNoGap(const SilentCalls& before, const std::optional<SilentCalls>& now) {
  if (!now || now->infos < before.infos) {
    return Error(Code::kGone, "its command statistics were reset, which could hide a flush");
  }
  for (const auto& [name, calls] : now->sweeping) {
    if (calls == before.sweeping.at(name)) continue;
    return Error(Code::kGone, "it has run {}, which sends no notifications", name);
  }
  return {};
}

}  // namespace

Status Copier::WriteBase() {
  const link::FeedParts& feed = parts_.feed;
  aof::Writer& writer = feed.store.writer();
  const SteadyTime began = SteadyNow();
  KF_TRY(Persist([&]() -> Status {
    // With no id, so that no PSYNC is ever tried from an offset that is not the source's.
    KF_ASSIGN(end_.epoch, writer.BeginBase({.source_time = feed.source_position.TimeAt(Offset())}));
    return {};
  }));
  if (Status scanned = ScanIntoBase(); !scanned.ok()) {
    writer.End(end_.epoch);
    return scanned;
  }
  parts_.rounds.Finish({}, began, end_, std::nullopt);
  return {};
}

Status Copier::ScanIntoBase() {
  aof::Writer& writer = parts_.feed.store.writer();
  BaseBuilder base;
  RecentKeys recent;
  uint64_t count = 0;
  const auto write = [&] {
    return Persist([&, bytes = base.Take()] { return writer.AppendBase(bytes); });
  };
  const auto add = [&](const Dump& dump) -> Status {
    if (dump.payload.empty()) return {};
    if (!recent.Add(dump.db, dump.key)) {
      parts_.changes.Mark(dump.db, dump.key);
      return {};
    }
    KF_ASSIGN(const int version, Admit(dump));
    base.Add(dump, version);
    ++count;
    return base.pending_bytes() < kWriteBytes ? Status() : write();
  };
  KF_TRY(parts_.source.Scan([&](const KeyList& list) {
    KF_TRY(parts_.subscriber.Check());
    return parts_.source.Read(list, add);
  }));
  base.Finish();
  KF_TRY(write());
  KF_TRY(Persist([&] { return writer.FinishBase(base.crc()); }));
  log::Info("source {}: scanned {} keys", parts_.feed.link_status.Read().source, count);
  return {};
}

Status Copier::Follow() {
  const net::Notifier::Subscription on_request(parts_.rounds.requests_made(), parts_.loop);
  const net::Notifier::Subscription on_change(parts_.changes.arrivals(), parts_.loop);
  KF_TRY(CopyLibraries());
  for (;;) {
    const SteadyTime began = SteadyNow();
    KF_TRY(Round());
    const Millis rest = std::clamp(Since(began), kShortestRest, kLongestRest);
    const auto requested = [&] { return parts_.rounds.requested(); };
    Status waited = parts_.loop.WaitUntil(requested, rest);
    if (waited.Is(Code::kTimeout)) {
      waited = parts_.loop.WaitUntil([&] { return requested() || !parts_.changes.empty(); },
                                     Until(looked_ + kBetweenLooks));
    }
    if (waited.Is(Code::kStopped)) return waited;
  }
}

Status Copier::Round() {
  const Rounds::Requests requests = parts_.rounds.TakeRequests();
  const SteadyTime began = SteadyNow();
  KF_TRY(parts_.subscriber.CatchUp(parts_.loop));
  if (requests.any || Since(looked_) >= kBetweenLooks) KF_TRY(Look(requests.thorough));
  KF_ASSIGN(const KeySet changed, parts_.changes.Take());
  KF_TRY(Copy(changed));
  std::optional<StreamPoint> cut;
  const auto recorded =
      requests.recording ? parts_.changes.EndRecording(*requests.recording) : std::nullopt;
  if (recorded) {
    cut = end_;
    KF_TRY(Copy(*recorded));
  }
  parts_.rounds.Finish(requests, began, end_, cut);
  return {};
}

Status Copier::Look(bool thorough) {
  ScannedServer& source = parts_.source;
  looked_ = SteadyNow();
  if (Status stored = parts_.feed.store.obstacle(); stored.Is(Code::kFailed)) return stored;
  if (parts_.feed.store.view().epoch != end_.epoch)
    return Error(Code::kGone, "the AOF was given up");
  KF_TRY(CountKeys());
  KF_ASSIGN(const auto time, source.ReadTime());
  parts_.feed.source_position.ObserveTime(time, looked_, SteadyNow());
  if (known_.event_setting) {
    KF_ASSIGN(const auto setting, source.ReadEventSetting());
    if (setting != known_.event_setting) {
      return Error(Code::kGone, "its notify-keyspace-events has been changed");
    }
  }
  KF_ASSIGN(const auto calls, source.ReadSilentCalls());
  if (!known_.calls) return {};
  SilentCalls& known = *known_.calls;
  KF_TRY(CheckNoGap(known, calls));
  const SilentCalls& now = calls ? *calls : known;
  known.infos = now.infos;
  if (std::exchange(known.functions, now.functions) != now.functions) KF_TRY(CopyLibraries());
  if (known.stream_groups == now.stream_groups) return {};
  if (!thorough && Since(streams_read_) < kBetweenStreamReads) return {};
  known.stream_groups = now.stream_groups;
  return RereadStreams();
}

Status Copier::CountKeys() {
  if (counted_ == end_.offset || Since(counted_at_) < kBetweenCounts) return {};
  KF_ASSIGN(const link::SourceInfo source_info, parts_.source.ReadSourceInfo());
  // A server that has become a replica may already have lost its keys to its master's.
  if (source_info.loading || source_info.replica) return {};
  counted_ = end_.offset;
  counted_at_ = SteadyNow();
  parts_.feed.store.NoteKeyCount(
      end_.epoch, {source_info.keys.value_or(0), end_.offset, source_info.position.history.id});
  return {};
}

// Nothing tells which stream a consumer has read from, claimed in or acknowledged.
Status Copier::RereadStreams() {
  std::map<Db, std::vector<std::string>> names;
  for (const auto& [name, checksum] : streams_) names[name.first].emplace_back(name.second);
  const auto compare = [&](const Dump& dump) {
    if (ChecksumOf(dump.payload) != streams_.at({dump.db, std::string(dump.key)})) {
      parts_.changes.Mark(dump.db, dump.key);
    }
    return Status();
  };
  for (const auto& [db, keys] : names) KF_TRY(parts_.source.Read({db, keys}, compare));
  streams_read_ = SteadyNow();
  return {};
}

Status Copier::CopyLibraries() {
  KF_ASSIGN(Libraries now, parts_.source.ReadLibraries());
  // Changed ones go first too, since a function may have moved from one library to another.
  for (const auto& [name, code] : libraries_) {
    const auto kept = now.find(name);
    if (kept != now.end() && kept->second == code) continue;
    resp::AppendCommand(pending_, {"FUNCTION", "DELETE", name});
  }
  for (const auto& [name, code] : now) {
    const auto had = libraries_.find(name);
    if (had != libraries_.end() && had->second == code) continue;
    resp::AppendCommand(pending_, {"FUNCTION", "LOAD", "REPLACE", code});
  }
  libraries_ = std::move(now);
  return Flush();
}

Status Copier::Copy(const KeySet& keys) {
  const auto append = [&](const Dump& dump) -> Status {
    KF_TRY(Admit(dump));
    if (std::exchange(db_, dump.db) != dump.db) {
      resp::AppendCommand(pending_, {"SELECT", resp::Decimal(dump.db)});
    }
    if (dump.payload.empty()) {
      resp::AppendCommand(pending_, {"DEL", dump.key});
    } else if (dump.deadline) {
      resp::AppendCommand(pending_, {"RESTORE", dump.key, resp::Decimal(ToUnixMs(*dump.deadline)),
                                     dump.payload, "REPLACE", "ABSTTL"});
    } else {
      resp::AppendCommand(pending_, {"RESTORE", dump.key, "0", dump.payload, "REPLACE"});
    }
    return pending_.size() < kWriteBytes ? Status() : Flush();
  };
  for (const auto& [db, names] : keys.keys()) {
    KF_TRY(parts_.source.Read({db, {names.begin(), names.end()}}, append));
  }
  return Flush();
}

Result<int> Copier::Admit(const Dump& dump) {
  const size_t name_bytes = dump.key.size() + KeySet::kBytesPerName;
  if (!streams_.empty() && streams_.erase({dump.db, std::string(dump.key)}) > 0) {
    stream_bytes_ -= name_bytes;
  }
  if (dump.payload.empty()) return 0;
  const auto payload = rdb::Payload::Open(dump.payload);
  if (!payload.ok()) {
    return payload.status()
        .In(fmt::format("key {} in db {}", Quote(dump.key), dump.db))
        .As(Code::kFailed);
  }
  if ((*payload)->value().kind() == rdb::Kind::kStream) {
    streams_[{dump.db, std::string(dump.key)}] = ChecksumOf(dump.payload);
    stream_bytes_ += name_bytes;
  }
  if (stream_bytes_ > kMaxStreamNameBytes) {
    return Error(Code::kFailed, "it has more streams than --mode scan can watch ({})",
                 streams_.size());
  }
  return (*payload)->version();
}

Status Copier::Flush() {
  if (pending_.empty()) return {};
  const link::FeedParts& feed = parts_.feed;
  const std::string commands = std::exchange(pending_, {});
  const auto size = static_cast<int64_t>(commands.size());
  KF_TRY(Persist([&] {
    return feed.store.writer().Append(
        {.bytes = commands, .source_bytes = size, .served_bytes = size, .db = db_},
        feed.source_position.TimeAt(end_.offset));
  }));
  end_.offset = end_.offset + size;
  return {};
}

Status Copier::Persist(const std::function<Status()>& write) {
  return link::WriteOnceThereIsSpace(parts_.feed.link_status, write,
                                     [&](Millis pause) { return parts_.loop.Sleep(pause); });
}

}  // namespace keyferry::scan
