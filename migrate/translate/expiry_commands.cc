#include "migrate/translate/expiry_commands.h"

#include <algorithm>
#include <limits>

#include "core/base/text.h"
#include "migrate/translate/plain_forms.h"

namespace keyferry::migrate {
namespace {

// From here on an encoding may have field deadlines, or mean another thing to the other flavour.
constexpr uint8_t kFirstUnsharedType = 22;

Result<Deadline> ParseDeadline(const aof::Entry& entry, std::string_view text, bool in_seconds) {
  const auto number = ParseInt(text);
  if (!number) {
    return Error(Code::kFailed, "the source sent {} with the deadline {}",
                 DescribeCommand(entry.raw), Quote(text));
  }
  constexpr int64_t kLastSecond = std::numeric_limits<int64_t>::max() / 1000;
  // Zero would mean "no deadline" to RESTORE.
  return FromUnixMs(in_seconds ? std::clamp<int64_t>(*number, 1, kLastSecond) * 1000
                               : std::max<int64_t>(*number, 1));
}

// Runs HPEXPIREAT with GT or LT, comparing real deadlines whether or not they are held.
constexpr std::string_view kCompareRealDeadlines = R"(
local later, real, bias, range = ARGV[1] == 'GT', tonumber(ARGV[2]), tonumber(ARGV[4]), tonumber(ARGV[5])
for i = 6, #ARGV do
  local old = redis.call('HPEXPIRETIME', KEYS[1], 'FIELDS', 1, ARGV[i])[1]
  if old == -1 then old = math.huge elseif old >= bias and old < bias + range then old = old - bias end
  if old >= 0 and old ~= real and later == (real > old) then
    redis.call('HPEXPIREAT', KEYS[1], ARGV[3], 'FIELDS', 1, ARGV[i])
  end
end)";

}  // namespace

Status ExpiryCommands::Translate(resp::Role role, const aof::Entry& entry, std::string_view key,
                                 Batch& batch) {
  switch (role) {
    case resp::Role::kSet:
      return Set(entry, batch);
    case resp::Role::kExpireAtMs:
    case resp::Role::kExpireAtSeconds: {
      KF_ASSIGN(const Deadline deadline,
                ParseDeadline(entry, entry.args[2], role == resp::Role::kExpireAtSeconds));
      return writer_.WriteDeadline(batch, {entry.db, key}, deadline);
    }
    case resp::Role::kRestore:
    case resp::Role::kRestoreAsking:
      return Restore(entry, batch);
    case resp::Role::kExpireFields:
      return ExpireFields(entry, batch);
    default:
      batch.Carry(entry, {&key, 1});
      return {};
  }
}

Status ExpiryCommands::Set(const aof::Entry& entry, Batch& batch) {
  const resp::Args args = entry.args;
  for (size_t i = 3; i + 1 < args.size(); ++i) {
    const bool in_seconds = EqualsIgnoreCase(args[i], "exat");
    if (!in_seconds && !EqualsIgnoreCase(args[i], "pxat")) continue;
    KF_ASSIGN(const Deadline deadline, ParseDeadline(entry, args[i + 1], in_seconds));
    return writer_.WriteString(batch, entry.db, args[1], batch.lent.Lend(args[2]), deadline);
  }
  batch.Carry(entry, args.subspan(1, 1));
  return {};
}

Status ExpiryCommands::Restore(const aof::Entry& entry, Batch& batch) {
  const std::string_view key = entry.args[1];
  const std::string_view payload = entry.args[3];
  std::optional<Deadline> deadline;
  if (entry.args[2] != "0") {
    KF_ASSIGN(deadline, ParseDeadline(entry, entry.args[2], false));
  }
  if (rdb::IsPayloadFor(payload, target_.rdb_version) &&
      static_cast<uint8_t>(payload[0]) < kFirstUnsharedType) {
    return writer_.WritePayload(batch, entry.db, key, batch.lent.Lend(payload), deadline);
  }
  if (rereads_ && payload.size() > KeyWriter::kLargestWhole) {
    batch.AddNote(Batch::NoteKind::kDoubt, entry.db, key);
    return {};
  }
  KF_ASSIGN(const auto open, rdb::Payload::Open(payload).In(DescribeCommand(entry.raw)));
  return writer_.Write(batch, entry.db, key, open->value(), deadline);
}

// HPEXPIREAT key ms [condition] FIELDS count field... [condition]
Status ExpiryCommands::ExpireFields(const aof::Entry& entry, Batch& batch) {
  const auto command = FieldCommand::Parse(entry.args, 3, 1);
  if (!command) return Unreadable(entry);
  const std::string_view key = entry.args[1];
  KF_ASSIGN(const Deadline real, ParseDeadline(entry, entry.args[2], false));
  Deadline stored;
  for (const std::string_view field : command->fields) {
    KF_ASSIGN(stored, deadlines_.Place({entry.db, key, field}, real));
  }
  // Valkey streams the fields that failed the condition with those that met it. A lone one met it.
  std::string_view condition;
  for (const std::string_view each : {"NX", "XX", "GT", "LT"}) {
    if (command->fields.size() > 1 && !command->Option(each).empty()) condition = each;
  }
  const resp::Decimal real_ms(ToUnixMs(real));
  const resp::Decimal stored_ms(ToUnixMs(stored));
  const resp::Decimal bias(kFieldBias.bias());
  const resp::Decimal range(kFieldBias.range());
  const resp::Decimal count(std::ssize(command->fields));
  if (condition == "GT" || condition == "LT") {
    args_.assign(
        {"EVAL", kCompareRealDeadlines, "1", key, condition, real_ms, stored_ms, bias, range});
  } else {
    args_.assign({"HPEXPIREAT", key, stored_ms});
    if (!condition.empty()) args_.push_back(condition);
    args_.insert(args_.end(), {"FIELDS", count});
  }
  args_.insert(args_.end(), command->fields.begin(), command->fields.end());
  resp::AppendCommand(batch.Open(entry.db, key), args_);
  return {};
}

}  // namespace keyferry::migrate
