#include "migrate/replay/expiry_commands.h"

#include <algorithm>
#include <limits>

#include "proxy/base/text.h"

namespace keyferry::migrate {
namespace {

// Every encoding from here on is a hash with field deadlines, or newer than we know.
constexpr uint8_t kFirstFieldDeadlineType = 22;
constexpr size_t kFooterBytes = 10;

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

// The place of `word` among the arguments from `first` on, or their count.
size_t Find(resp::Args args, size_t first, std::string_view word) {
  while (first < args.size() && !EqualsIgnoreCase(args[first], word)) ++first;
  return std::min(first, args.size());
}

int PayloadVersion(std::string_view payload) {
  const auto byte = [&](size_t i) {
    return static_cast<uint8_t>(payload[payload.size() - kFooterBytes + i]);
  };
  return byte(0) | byte(1) << 8;
}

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
    case resp::Role::kSetFields:
      return SetFields(entry, batch);
    default:
      batch.Open(entry.db, key) += entry.raw;
      return {};
  }
}

Status ExpiryCommands::Set(const aof::Entry& entry, Batch& batch) {
  const resp::Args args = entry.args;
  for (size_t i = 3; i + 1 < args.size(); ++i) {
    const bool in_seconds = EqualsIgnoreCase(args[i], "exat");
    if (!in_seconds && !EqualsIgnoreCase(args[i], "pxat")) continue;
    KF_ASSIGN(const Deadline deadline, ParseDeadline(entry, args[i + 1], in_seconds));
    return writer_.WriteString(batch, entry.db, args[1], args[2], deadline);
  }
  batch.Open(entry.db, args[1]) += entry.raw;
  return {};
}

Status ExpiryCommands::Restore(const aof::Entry& entry, Batch& batch) {
  const std::string_view key = entry.args[1];
  const std::string_view payload = entry.args[3];
  std::optional<Deadline> deadline;
  if (entry.args[2] != "0") {
    KF_ASSIGN(deadline, ParseDeadline(entry, entry.args[2], false));
  }
  if (payload.size() > kFooterBytes && PayloadVersion(payload) <= target_.rdb_version &&
      static_cast<uint8_t>(payload[0]) < kFirstFieldDeadlineType) {
    return writer_.WritePayload(batch, entry.db, key, payload, deadline);
  }
  if (payload.size() > KeyWriter::kLargestWhole) {
    batch.AddNote(Batch::NoteKind::kDoubt, entry.db, key);
    return {};
  }
  KF_ASSIGN(const auto open, rdb::Payload::Open(payload).In(DescribeCommand(entry.raw)));
  return writer_.Write(batch, entry.db, key, open->value(), deadline);
}

// HPEXPIREAT key ms [condition] FIELDS count field...
Status ExpiryCommands::ExpireFields(const aof::Entry& entry, Batch& batch) {
  const resp::Args args = entry.args;
  const size_t fields = Find(args, 3, "fields");
  KF_ASSIGN(const Deadline real, ParseDeadline(entry, args[2], false));
  KF_ASSIGN(const Deadline stored, PlaceFields(entry, fields + 2, 1, real));
  const resp::Decimal when(ToUnixMs(stored));
  args_.assign({args[0], args[1], when});
  args_.insert(args_.end(), args.begin() + static_cast<ptrdiff_t>(fields), args.end());
  resp::AppendCommand(batch.Open(entry.db, args[1]), args_);
  return {};
}

// HSETEX key [options] [PXAT ms] FIELDS count field value...
Status ExpiryCommands::SetFields(const aof::Entry& entry, Batch& batch) {
  const resp::Args args = entry.args;
  const size_t fields = Find(args, 2, "fields");
  const size_t time = Find(args, 2, "pxat") + 1;
  args_.assign(args.begin(), args.end());
  Deadline stored;
  if (time < fields) {
    KF_ASSIGN(const Deadline real, ParseDeadline(entry, args[time], false));
    KF_ASSIGN(stored, PlaceFields(entry, fields + 2, 2, real));
  }
  const resp::Decimal when(ToUnixMs(stored));
  if (time < fields) args_[time] = when;
  resp::AppendCommand(batch.Open(entry.db, args[1]), args_);
  return {};
}

Result<Deadline> ExpiryCommands::PlaceFields(const aof::Entry& entry, size_t first, size_t step,
                                             Deadline real) {
  Deadline stored = real;
  for (size_t i = first; i < entry.args.size(); i += step) {
    KF_ASSIGN(stored, deadlines_.Place({entry.db, entry.args[1], entry.args[i]}, real));
  }
  return stored;
}

}  // namespace keyferry::migrate
