#include "proxy/aof/incr_file.h"

#include <algorithm>

#include "core/base/crc64.h"
#include "core/base/text.h"
#include "core/resp/encode.h"

namespace keyferry::aof {
namespace {

constexpr int kIncrFormatVersion = 1;
constexpr uint64_t kReadBytes = 256 << 10;
constexpr std::string_view kRewrittenNote = "#sent:";
constexpr std::string_view kEstimatedFlag = " estimated";
constexpr std::string_view kNewIdNote = "#id:";

}  // namespace

std::string IncrHeader(Epoch epoch, const Mark& start) {
  std::string header;
  resp::AppendCommand(header, {"SELECT", resp::Decimal(start.db)});
  return header + fmt::format("#keyferry:{} epoch:{:016x} offset:{}\r\n", kIncrFormatVersion,
                              static_cast<uint64_t>(epoch), start.offset.value());
}

Mark AfterHeader(std::string_view header, Mark point) {
  point.position = header.size();
  point.crc = Crc64(header);
  return point;
}

void AppendRewrittenNote(std::string& out, size_t source_bytes, bool estimated) {
  out += kRewrittenNote;
  out += resp::Decimal(static_cast<int64_t>(source_bytes));
  if (estimated) out += kEstimatedFlag;
  out += "\r\n";
}

std::string NewIdNote(std::string_view id) { return fmt::format("{}{}\r\n", kNewIdNote, id); }

std::optional<Db> SelectedDb(resp::Args args) {
  return args.size() == 2 ? ParseInt<Db>(args[1]) : std::nullopt;
}

bool OpenAfter(resp::Args args, bool open) {
  if (!open) return EqualsIgnoreCase(args[0], "multi");
  return !EqualsIgnoreCase(args[0], "exec") && !EqualsIgnoreCase(args[0], "discard");
}

Result<uint64_t> CrcOfRange(io::ByteSource& file, uint64_t from, uint64_t to, uint64_t crc) {
  std::string buffer;
  for (; from < to; from += buffer.size()) {
    buffer.resize(std::min(to - from, kReadBytes));
    KF_TRY(file.ReadExactly(from, buffer));
    crc = Crc64(buffer, crc);
  }
  return crc;
}

void IncrReader::CheckUpTo(const Mark& end) {
  if (!checked_) checked_.emplace(file_, mark_);
  checked_->Extend(end);
  limit_ = end.position;
}

Result<const Entry*> IncrReader::Next() {
  using Form = resp::CommandScanner::Form;
  for (;;) {
    const resp::Scan scan = scanner_.Next(buffer_.view());
    if (scan == resp::Scan::kMalformed) return scanner_.error();
    if (scan == resp::Scan::kNeedMore) {
      if (read_position_ >= limit_) return {nullptr};
      KF_TRY(ReadMore());
      continue;
    }
    buffer_.Consume(scanner_.raw().size());
    if (scanner_.form() == Form::kArray) return TakeCommand();
    if (scanner_.form() == Form::kInline) return Error(Code::kDamaged, "this is not a command");
    KF_TRY(TakeNote(scanner_.args()[0]));
  }
}

Status IncrReader::ReadMore() {
  buffer_.Shrink();
  const std::span<char> room = buffer_.Reserve(
      checked_ ? checked_->next_size() : std::min(limit_ - read_position_, kReadBytes));
  if (room.empty()) return Error(Code::kFailed, "no memory for a command this large");
  KF_TRY(checked_ ? checked_->Read(room) : file_->ReadExactly(read_position_, room));
  buffer_.Commit(room.size());
  read_position_ += room.size();
  return {};
}

Status IncrReader::TakeNote(std::string_view line) {
  if (line.starts_with(kRewrittenNote)) {
    line.remove_prefix(kRewrittenNote.size());
    noted_estimate_ = line.ends_with(kEstimatedFlag);
    if (noted_estimate_) line.remove_suffix(kEstimatedFlag.size());
    noted_bytes_ = ParseInt(line).value_or(0);
    if (noted_bytes_ > 0 && noted_bytes_ <= 2 * resp::kMaxCommandBytes) return {};
  } else if (line.starts_with(kNewIdNote) && IsReplicationId(line.substr(kNewIdNote.size()))) {
    source_id_ = line.substr(kNewIdNote.size());
    return {};
  }
  return Error(Code::kDamaged, "an annotation is not one of ours");
}

Result<const Entry*> IncrReader::TakeCommand() {
  entry_.args = scanner_.args();
  entry_.raw = scanner_.raw();
  if (EqualsIgnoreCase(entry_.args[0], "select")) {
    const auto db = SelectedDb(entry_.args);
    if (!db) return Error(Code::kDamaged, "a SELECT names no database");
    mark_.db = *db;
  }
  const auto bytes = static_cast<int64_t>(entry_.raw.size());
  rewritten_ = noted_bytes_ != 0;
  mark_.offset = mark_.offset + (rewritten_ ? std::exchange(noted_bytes_, 0) : bytes);
  mark_.served = mark_.served + bytes;
  mark_.position = read_position_ - buffer_.size();
  entry_.db = mark_.db;
  entry_.end = mark_.offset;
  entry_.estimated = std::exchange(noted_estimate_, false);
  return &entry_;
}

}  // namespace keyferry::aof
