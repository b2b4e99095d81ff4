#include "migrate/reconcile/source_reader.h"

namespace keyferry::migrate {
namespace {

// The guard does not run meanwhile, and has most of a second in hand.
constexpr Millis kCatchUpTimeout{500};
constexpr Millis kSourceTimeout = std::chrono::seconds(5);
constexpr Millis kLargeKeyTimeout = std::chrono::minutes(5);

}  // namespace

Result<RedisClient*> SourceReader::Connection() {
  const auto address = link_.address();
  if (!address) return Error(Code::kRetry, "the source has not been reached yet");
  if (source_) KF_TRY(source_->CheckIdle());
  if (!source_ || !source_->AnyMaster().connected() || address->ToString() != source_address_) {
    source_.reset();
    KF_ASSIGN(source_, RedisClient::Connect(
                           target_.loop(), {*address},
                           {.role = "source", .timeout = kSourceTimeout, .read_from_replica = true},
                           RedisClient::Reach::kOneNode));
    source_address_ = address->ToString();
  }
  source_->AnyMaster().set_timeout(kSourceTimeout);
  return source_.get();
}

Status SourceReader::AtOffsets(const KeyList& list, Reading reading, const Visit& visit) {
  KF_TRY(stream_.Drain());
  KF_ASSIGN(RedisClient * source, Connection());
  if (reading.large) source->AnyMaster().set_timeout(kLargeKeyTimeout);
  KeyReader reader(*source, &link_.prober);
  reader.SpoolIn(shard_.journal.folder.files(), shard_.journal_dir());
  if (reading.together) reader.ReadTogether();
  // A refusal, by an ACL for one, is for the operator to lift while the replay goes on.
  const Status asked = reader.Read(list, reading.parts);
  KF_TRY(asked.Is(Code::kFailed) ? asked.As(Code::kRetry) : asked);

  std::map<Offset, KeysAtOffset> by_offset;
  SlotSet moving;
  for (size_t i = 0; i < list.keys.size(); ++i) {
    if (reader.state(i).elsewhere) {
      moving.set(Index(SlotOf(list.keys[i])));
    } else {
      KeysAtOffset& read = by_offset[reader.state(i).point.offset];
      read.list.keys.push_back(list.keys[i]);
      KF_TRY(HideIfExcluded(shard_.journal.selection, read.states.emplace_back(reader.state(i))));
    }
  }
  // The shard that ends up with the slot will check all its keys.
  met_moving_slot_ = moving.any();
  KF_TRY(shard_.journal.pending_sweep.Add(moving, "slots have moved on the source"));
  for (size_t i = 0; i < list.keys.size(); ++i) {
    if (reader.state(i).elsewhere) shard_.doubts.Resolve(list.db, list.keys[i], Doubt::kValue);
  }
  for (auto& [offset, read] : by_offset) {
    read.list.db = list.db;
    read.from_replica = reader.from_replica();
    KF_TRY(stream_.RunTo(read.states.front().point,
                         reading.large ? kLargeKeyTimeout : kCatchUpTimeout));
    shard_.deadlines.Tick();
    KF_TRY(visit(read));
  }
  return shard_.FlushJournal();
}

Result<std::map<Db, uint64_t>> SourceReader::CountKeys() {
  KF_TRY(stream_.Drain());
  KF_ASSIGN(RedisClient * source, Connection());
  const OffsetProbe probe = link_.prober.NewProbe();
  // One INFO gives both, and a server that is out of memory refuses even reads in a transaction.
  const bool at_once = probe.args[0] == "INFO";
  Requests requests;
  requests.Add(Slot{}, {at_once ? "INFO" : "MULTI"});
  if (!at_once) {
    requests.Extend({"INFO", "keyspace"});
    resp::AppendCommand(requests.Extend(), probe.views());
    requests.Extend({"EXEC"});
  }
  KF_TRY(source->Run(requests));
  const Reply keyspace = at_once ? requests.reply(0) : requests.reply(0)[0];
  if (keyspace.type() != Reply::Type::kBulk) {
    return Error(Code::kFailed, "{} does not tell its key counts", source->name());
  }
  KF_ASSIGN(const StreamPoint point,
            link_.prober.Resolve(target_.loop(), probe,
                                 (at_once ? keyspace : requests.reply(0)[1]).text()));
  KF_TRY(stream_.RunTo(point, kCatchUpTimeout));
  return resp::Info(keyspace.text()).key_counts();
}

Result<std::map<Db, uint64_t>> SourceReader::CountBookkeeping(
    const std::map<Db, uint64_t>& counts) {
  KF_ASSIGN(RedisClient * source, Connection());
  std::map<Db, uint64_t> found;
  for (const auto& [db, count] : counts) {
    KF_ASSIGN(const auto names, OwnKeysIn(source->AnyMaster(), db, count));
    found[db] = names.size();
  }
  return found;
}

bool SourceReader::IsAtLeast(resp::Version version) {
  const auto source = Connection();
  return source.ok() && (*source)->version() >= version;
}

Status SourceReader::CopyFunctions() {
  KF_TRY(stream_.Drain());
  KF_ASSIGN(RedisClient * source, Connection());
  if (std::min(source->version(), target_.version()) < resp::Version{7, 0} || target_.proxy())
    return {};
  // Where listing them is forbidden, the reply is an error and has no elements.
  KF_ASSIGN(const Reply libraries, source->AnyMaster().Send({"FUNCTION", "LIST", "WITHCODE"}));
  for (const Reply& library : libraries) {
    if (library.Field("library_name").text().starts_with(kOwnPrefix)) continue;
    KF_TRY(shard_.NoteLibrary(library.Field("library_name").text()));
    KF_TRY(target_.CallEverywhere(
        {"FUNCTION", "LOAD", "REPLACE", library.Field("library_code").text()}));
  }
  return {};
}

Status SourceReader::TouchExpired(const KeyList& list) {
  KF_ASSIGN(RedisClient * source, Connection());
  Requests reads(list.db);
  for (const std::string& key : list.keys) reads.Add(Slot{}, {"EXISTS", key});
  return source->Exchange(reads);
}

}  // namespace keyferry::migrate
