#include "migrate/reconcile/large_key_reader.h"

#include <map>

#include "core/base/log.h"
#include "core/base/text.h"
#include "core/rdb/reader.h"
#include "core/values/value_spool.h"
#include "migrate/reconcile/write_watch.h"
#include "migrate/report/wording.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kBetweenChores{50};
// The guard does not run meanwhile.
constexpr Millis kReplayStep{200};
constexpr Millis kReachSnapshotWithin = std::chrono::seconds(30);
constexpr size_t kKeysPerVisit = 256;

// The bytes of another source, with something to do before each read.
class AttendedSource final : public io::ByteSource {
 public:
  AttendedSource(io::ByteSource& bytes, const std::function<Status()>& attend)
      : bytes_(bytes), attend_(attend) {}

  Result<size_t> ReadAt(uint64_t position, std::span<char> buffer) override {
    KF_TRY(attend_());
    return bytes_.ReadAt(position, buffer);
  }

 private:
  io::ByteSource& bytes_;
  const std::function<Status()>& attend_;
};

}  // namespace

Status LargeKeyReader::KeepUp(std::optional<StreamPoint> limit) {
  if (limit && limit->offset > stream_.sent().offset) {
    const Status ran = stream_.RunTo(*limit, kReplayStep);
    if (!ran.temporary()) KF_TRY(ran);
    KF_TRY(stream_.failure());
  }
  if (SteadyNow() < next_chores_) return {};
  next_chores_ = SteadyNow() + kBetweenChores;
  return chores_();
}

void LargeKeyReader::Await(std::string what) {
  shard_.progress.With([&](Progress& progress) { progress.repair_awaits = std::move(what); });
}

Result<LargeKeyReader::Paging> LargeKeyReader::InPages(const KeyList& list,
                                                       const SourceReader::Visit& visit) {
  const SourceReader::Reading deadlines{KeyReader::Parts::kDeadline, false, /*together=*/true};
  KF_TRY(source_.AtOffsets(list, deadlines, [](KeysAtOffset&) { return Status(); }));
  if (source_.met_moving_slot()) return Paging::kRead;
  WriteWatch watch(shard_.store, stream_.sent(), list.keys);
  values::ValueSpool spool(shard_.journal.folder.files(), shard_.journal_dir());
  std::vector<io::FileSlice> values;
  Status trouble;  // Of anything but the keys.
  for (const std::string& key : list.keys) {
    const auto ask = [&](resp::Args args) -> Result<Reply> {
      if (watch.AnyWrittenByNow()) return Status(Code::kRetry, "it is written to");
      const aof::View view = shard_.store.view();
      if (SteadyNow() >= next_chores_)
        KF_TRY(trouble = KeepUp(StreamPoint{view.epoch, view.received}));
      const auto source = source_.Connection();
      Result<Reply> reply = source.ok() ? (*source)->Call(list.db, key, args) : source.status();
      if (!source.ok() || !(*source)->AnyMaster().connected()) trouble = reply.status();
      return reply;
    };
    KF_ASSIGN(RedisClient * source, source_.Connection());
    const auto saved = spool.SaveLive(ask, key, source->version());
    KF_TRY(trouble);
    if (saved.status().Is(Code::kRetry)) return Paging::kWrittenTo;
    // An ACL may forbid the commands of a type.
    if (saved.status().Is(Code::kUnsupported) || saved.status().Is(Code::kFailed))
      return Paging::kWrongKind;
    KF_TRY(saved);
    values.push_back(*saved);
  }
  Paging paging = Paging::kWrittenTo;
  KF_TRY(source_.AtOffsets(list, deadlines, [&](KeysAtOffset& read) -> Status {
    if (!watch.WrittenBy(stream_.sent()).empty()) return {};
    for (size_t i = 0; i < values.size(); ++i) {
      KeyState& state = read.states.at(i);
      state.spooled = values[i];
      KF_TRY(HideIfExcluded(shard_.journal.selection, state));
    }
    paging = Paging::kRead;
    return visit(read);
  }));
  return source_.met_moving_slot() ? Paging::kRead : paging;
}

Result<bool> LargeKeyReader::FromSnapshot(const Wanted& wanted, const SourceReader::Visit& visit) {
  KF_TRY(stream_.Drain());
  const SteadyTime began = SteadyNow();
  bool asked = false;
  bool given_up = false;
  const auto meanwhile = [&](std::optional<StreamPoint> not_before) -> Status {
    asked = true;
    given_up = !wanted.still();
    return given_up ? Status(Code::kRetry, "it is no longer needed") : KeepUp(not_before);
  };
  const auto read = [&](StreamPoint point, io::ByteSource& rdb) -> Status {
    asked = true;
    if (point.offset < stream_.sent().offset) slack_ = slacks_.Next();
    Await("a snapshot of the source, which is arriving");
    for (const SteadyTime give_up = SteadyNow() + kReachSnapshotWithin;
         point.epoch == stream_.sent().epoch && point.offset > stream_.sent().offset &&
         SteadyNow() < give_up;) {
      KF_TRY(KeepUp(point));
    }
    KF_TRY(stream_.RunTo(point, Millis(0)));
    return Extract(
        rdb, wanted.keys(), [&] { return meanwhile(std::nullopt); }, visit);
  };
  Await("the source to begin a snapshot, which its repl-diskless-sync-delay may put off");
  const Status taken = feed_->ReadSnapshot(source_.loop(), {meanwhile, slack_, read});
  Await("");
  if (asked || !taken.Is(Code::kTimeout)) shard_.fork_pace.NoteSnapshot(began);
  if (given_up) return false;
  // What the source refuses or garbles here, it may not the next time.
  const bool of_source =
      taken.Is(Code::kDamaged) || taken.Is(Code::kTruncated) || (!asked && taken.Is(Code::kFailed));
  KF_TRY((of_source ? taken.As(Code::kRetry) : taken).In("reading large keys from a snapshot"));
  KF_TRY(shard_.FlushJournal());
  return true;
}

Status LargeKeyReader::Extract(io::ByteSource& rdb, const std::vector<KeyList>& lists,
                               const std::function<Status()>& meanwhile,
                               const SourceReader::Visit& visit) {
  std::map<Db, std::map<std::string, KeyState, std::less<>>> states;
  size_t unseen = 0;
  for (const KeyList& list : lists) {
    for (const std::string& key : list.keys)
      unseen += states[list.db].try_emplace(key).second ? 1 : 0;
  }
  log::Info("shard {}: the source has forked, so that {} can be read from a snapshot", shard_.index,
            KeysInWords(unseen));
  values::ValueSpool spool(shard_.journal.folder.files(), shard_.journal_dir());
  AttendedSource attended(rdb, meanwhile);
  for (rdb::Reader reader(attended); unseen > 0;) {
    KF_ASSIGN(const rdb::Record* record, reader.Next());
    if (record->type == rdb::Record::Type::kEnd) break;
    const auto db = states.find(record->db);
    if (record->type != rdb::Record::Type::kKey || db == states.end()) continue;
    const auto found = db->second.find(record->name);
    if (found == db->second.end() || std::exchange(found->second.exists, true)) continue;
    --unseen;
    found->second.deadline = record->deadline;
    KF_ASSIGN(found->second.spooled, spool.Save(reader.value(), reader.version()));
  }
  // A snapshot has the keys and fields that have expired too, so no state has a time.
  for (auto& [db, of_db] : states) {
    KeysAtOffset read{{db}};
    for (auto each = of_db.begin(); each != of_db.end();) {
      read.list.keys.push_back(each->first);
      KF_TRY(HideIfExcluded(shard_.journal.selection, read.states.emplace_back(each->second)));
      if (++each != of_db.end() && read.states.size() < kKeysPerVisit) continue;
      KF_TRY(KeepUp(std::nullopt));
      shard_.deadlines.Tick();
      KF_TRY(visit(read));
      read = {{db}};
    }
  }
  return {};
}

}  // namespace keyferry::migrate
