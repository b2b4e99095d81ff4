#include "migrate/replay/live_source.h"

#include <array>

namespace keyferry::migrate {
namespace {

// The guard does not run meanwhile, and has most of a second in hand.
constexpr Millis kCatchUpPatience{500};
constexpr Millis kSourcePatience = std::chrono::seconds(5);
constexpr Millis kLargeKeyPatience = std::chrono::minutes(5);

}  // namespace

Result<Servers*> LiveSource::Connection() {
  const auto address = shard_.feed.address();
  if (!address) return Error(Code::kRetry, "the source has not been reached yet");
  if (source_) KF_TRY(source_->CheckIdle());
  if (!source_ || !source_->AnyMaster().connected() || address->ToString() != source_address_) {
    source_.reset();
    KF_ASSIGN(
        source_,
        Servers::Connect(target_.loop(), {*address},
                         {.role = "source", .timeout = kSourcePatience, .read_from_replica = true},
                         Servers::Reach::kOneNode));
    source_address_ = address->ToString();
  }
  source_->AnyMaster().set_timeout(kSourcePatience);
  return source_.get();
}

Status LiveSource::AtOffsets(const KeyList& list, KeyReader::Parts parts, bool large,
                             const Visit& visit) {
  KF_TRY(follower_.Drain());
  KF_ASSIGN(Servers * source, Connection());
  if (large) source->AnyMaster().set_timeout(kLargeKeyPatience);
  KeyReader reader(*source, &shard_.feed);
  reader.SpoolIn(shard_.shared.folder.files(), shard_.journal_dir());
  // A refusal, by an ACL for one, is for the operator to lift while the replay goes on.
  const Status read = reader.Read(list, parts);
  KF_TRY(read.Is(Code::kFailed) ? read.As(Code::kRetry) : read);

  KF_TRY(reader.HideExcludedTypes(shard_.shared.selection));
  std::map<Offset, std::vector<size_t>> by_offset;
  SlotSet moving;
  for (size_t i = 0; i < list.keys.size(); ++i) {
    if (reader.state(i).elsewhere) {
      moving.set(Index(SlotOf(list.keys[i])));
    } else {
      by_offset[reader.state(i).point.offset].push_back(i);
    }
  }
  // The shard that ends up with the slot will check all its keys.
  met_moving_slot_ = moving.any();
  KF_TRY(shard_.shared.unsettled.Add(moving, "slots have moved on the source"));
  for (size_t i = 0; i < list.keys.size(); ++i) {
    if (reader.state(i).elsewhere) shard_.doubts.Resolve(list.db, list.keys[i], Doubt::kValue);
  }
  for (const auto& [offset, keys] : by_offset) {
    KF_TRY(follower_.RunTo(reader.state(keys.front()).point,
                           large ? kLargeKeyPatience : kCatchUpPatience));
    shard_.deadlines.Tick();
    KF_TRY(visit(reader, keys));
  }
  return shard_.FlushJournal();
}

Result<std::map<Db, uint64_t>> LiveSource::CountKeys() {
  KF_TRY(follower_.Drain());
  KF_ASSIGN(Servers * source, Connection());
  const link::OffsetProbe probe = shard_.feed.NewProbe();
  // One INFO gives both, and a server that is out of memory refuses even reads in a transaction.
  const bool at_once =
      probe.args[0] == "INFO" && shard_.shared.options.link.mode != config::Mode::kScan;
  Requests requests;
  requests.Add(Slot{}, {at_once ? "INFO" : "MULTI"});
  if (!at_once) {
    requests.Extend({"INFO", "keyspace"});
    resp::AppendCommand(requests.Extend(),
                        std::vector<std::string_view>(probe.args.begin(), probe.args.end()));
    requests.Extend({"EXEC"});
  }
  KF_TRY(source->Run(requests));
  const ReplyRef keyspace = at_once ? requests.reply(0) : requests.reply(0).First();
  if (keyspace.type() != ReplyRef::Type::kBulk) {
    return Error(Code::kFailed, "{} does not tell its key counts", source->name());
  }
  KF_ASSIGN(
      const StreamPoint point,
      shard_.feed.Resolve(target_.loop(), probe, (at_once ? keyspace : keyspace.Next()).text()));
  KF_TRY(follower_.RunTo(point, kCatchUpPatience));
  return resp::Info(keyspace.text()).key_counts();
}

bool LiveSource::IsAtLeast(resp::Version version) {
  const auto source = Connection();
  return source.ok() && (*source)->version() >= version;
}

Status LiveSource::CopyFunctions() {
  KF_TRY(follower_.Drain());
  KF_ASSIGN(Servers * source, Connection());
  if (std::min(source->version(), target_.version()) < resp::Version{7, 0} || target_.proxy())
    return {};
  // Where listing them is forbidden, the reply is an error and has no elements.
  KF_ASSIGN(const net::Reply libraries, source->AnyMaster().Send(std::array<std::string_view, 3>{
                                            "FUNCTION", "LIST", "WITHCODE"}));
  for (const net::Reply& library : libraries.elements) {
    if (FieldOf(library, "library_name").starts_with(kOwnPrefix)) continue;
    KF_TRY(shard_.NoteLibrary(FieldOf(library, "library_name")));
    KF_TRY(target_.CallEverywhere(std::array<std::string_view, 4>{
        "FUNCTION", "LOAD", "REPLACE", FieldOf(library, "library_code")}));
  }
  return {};
}

Status LiveSource::Nudge(const KeyList& list) {
  KF_ASSIGN(Servers * source, Connection());
  Requests reads(list.db);
  for (const std::string& key : list.keys) reads.Add(Slot{}, {"EXISTS", key});
  return source->Exchange(reads);
}

}  // namespace keyferry::migrate
