#include "migrate/apply/relay.h"

#include "core/base/text.h"
#include "core/keys/write_pipeline.h"
#include "core/resp/command_table.h"

namespace keyferry::migrate {
namespace {

// The elements that a round has popped are all in memory.
constexpr size_t kCommandsPerRound = 128;

}  // namespace

Relay::Relay(RedisClient& target, const Capabilities& capabilities, ShardState& shard)
    : target_(target),
      shard_(shard),
      writer_(
          capabilities, as_stored_,
          [this](Db db, std::string_view key) -> Result<std::string> {
            KF_ASSIGN(scratch_, shard_.ScratchName(db, key, true));
            return scratch_;
          },
          [](const std::string& what) { return Status(Code::kFailed, what); }) {}

bool Relay::CanBegin(const Batch& batch, size_t command) const {
  const Batch::Command& it = batch.commands()[command];
  // A push waits its turn among the other commands for its slot, but a whole key would jump it.
  return begun_.size() < kCommandsPerRound && !Holds(it.slot) &&
         (it.relay == Batch::Relayed::kElement || !Holds(it.second_slot));
}

std::optional<Relay::Half> Relay::Begin(const Batch& batch, size_t command, size_t request) {
  const Batch::Command& it = batch.commands()[command];
  resp::CommandScanner scanner;
  scanner.Next(batch.BytesOf(command));
  const resp::Args args = scanner.args();
  Begun& begun = begun_.emplace_back(Begun{command, args[1], args[2]});
  held_.set(Index(it.second_slot));
  if (it.relay == Batch::Relayed::kKey) {
    begun.deletes = !EqualsIgnoreCase(args[0], "copy");
    held_.set(Index(it.slot));
    return std::nullopt;
  }
  // LMOVE names the two ends, and RPOPLPUSH does not.
  const bool names_ends = args.size() == 5;
  begun.push = names_ends && EqualsIgnoreCase(args[4], "right") ? "RPUSH" : "LPUSH";
  begun.request = request;
  return HalfOf({names_ends && EqualsIgnoreCase(args[3], "left") ? "LPOP" : "RPOP", begun.from});
}

Result<std::map<size_t, Relay::Half>> Relay::End(Batch& batch, const Requests& answered) {
  std::map<size_t, Half> rest;
  std::map<Db, std::vector<Begun>> transfers;  // By the source's database.
  held_.reset();
  for (const Begun& begun : std::exchange(begun_, {})) {
    if (begun.push.empty()) {
      transfers[batch.commands()[begun.command].db].push_back(begun);
    } else if (const Reply popped = answered.reply(begun.request);
               popped.type() == Reply::Type::kBulk) {
      rest.emplace(begun.command, HalfOf({begun.push, begun.to, popped.text()}));
    } else if (!popped.is_error()) {
      batch.refusals.push_back({begun.command, std::string(kUnknownOutcome)});
    }
  }
  for (const auto& [db, all] : transfers) {
    scratch_.clear();
    const Status done = Transfer(batch, answered.db(), all, rest);
    if (done.Is(Code::kStopped)) return done;
    if (done.ok()) continue;
    for (const Begun& begun : all) {
      batch.refusals.push_back(
          {begun.command, done.temporary() ? std::string(kUnknownOutcome) : done.message()});
    }
    if (!scratch_.empty()) rest.insert_or_assign(all[0].command, HalfOf({"UNLINK", scratch_}));
  }
  return rest;
}

Status Relay::Transfer(Batch& batch, Db target_db, const std::vector<Begun>& transfers,
                       std::map<size_t, Half>& rest) {
  KeyList from{target_db};
  for (const Begun& begun : transfers) from.keys.emplace_back(begun.from);
  KeyReader reader(target_);
  reader.SpoolIn(shard_.journal.folder.files(), shard_.journal_dir());
  KF_TRY(reader.Read(from, KeyReader::Parts::kValueAndDeadline));

  const Db db = batch.commands()[transfers[0].command].db;
  WritePipeline writes(target_, shard_.journal.selection);
  KF_TRY(writes.Use(db));
  for (size_t i = 0; i < transfers.size(); ++i) {
    const Begun& begun = transfers[i];
    if (!reader.state(i).exists) {
      batch.refusals.push_back({begun.command, std::string(kUnknownOutcome)});
      continue;
    }
    KF_TRY(writer_.Write(writes, db, begun.to, reader.state(i)));
    KF_TRY(writes.SendIfFull());
    if (begun.deletes) rest.emplace(begun.command, HalfOf({"UNLINK", begun.from}));
  }
  return writes.Flush();
}

Relay::Half Relay::HalfOf(resp::ArgList args) const {
  Half half{target_.Route(args.begin()[1])};
  resp::AppendCommand(half.bytes, args);
  return half;
}

}  // namespace keyferry::migrate
