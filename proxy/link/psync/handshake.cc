#include "proxy/link/psync/handshake.h"

#include <algorithm>
#include <array>

#include "core/base/text.h"
#include "core/resp/encode.h"
#include "core/resp/server_error.h"
#include "proxy/aof/ledger.h"
#include "proxy/link/source/source_position.h"

namespace keyferry::link {
namespace {

constexpr size_t kMaxReplyLineBytes = 4096;
constexpr size_t kMaxInfoBytes = 4 << 20;
constexpr resp::Version kFirstWithAcks{2, 8};
// The first Valkey that reads RDB 80, as we do.
constexpr std::string_view kAnnouncedVersion = "9.0.0";

Status Unexpected(std::string_view bytes) {
  return Error(Code::kDamaged, "it does not answer as a Redis server does: {}",
               Quote(bytes.substr(0, bytes.find('\r'))));
}

// The whole server is in a state that passes, whatever the command was.
bool NotReady(std::string_view error) {
  constexpr std::array<std::string_view, 4> kStarts = {"LOADING", "BUSY", "MASTERDOWN",
                                                       "NOMASTERLINK"};
  return std::ranges::any_of(kStarts, [error](auto start) { return error.starts_with(start); });
}

// Any other error is temporary: before 4.0 even a replica without its master says just "ERR".
bool UnknownOrForbidden(std::string_view error) {
  constexpr std::array<std::string_view, 7> kPhrases = {
      "noperm",      "unknown command", "not allowed", "not supported",
      "unsupported", "disabled",        "forbidden"};
  std::string lower(error);
  std::ranges::transform(lower, lower.begin(), ToLower);
  return std::ranges::any_of(kPhrases,
                             [&](auto phrase) { return lower.find(phrase) != std::string::npos; });
}

}  // namespace

Result<std::optional<std::string_view>> ReplyLine(std::string_view input) {
  const size_t end = input.substr(0, kMaxReplyLineBytes).find("\r\n");
  if (end != std::string_view::npos) return std::optional(input.substr(0, end));
  if (input.size() >= kMaxReplyLineBytes) return Unexpected(input);
  return std::optional<std::string_view>();
}

Handshake::Handshake(SyncRequest request) : request_(std::move(request)) { Enter(Step::kPing); }

Handshake::Format Handshake::FormatFor(const resp::Info& info) {
  for (const auto& [db, keys] : info.key_counts()) {
    const auto count = ParseInt(info.Item(fmt::format("db{}", db), "keys_with_volatile_items"));
    if (count.value_or(0) == 0) continue;
    return info.Text("cluster_enabled") == "1" ? Format::kFromDisk : Format::kByVersion;
  }
  return Format::kAny;
}

void Handshake::Enter(Step step) {
  step_ = step;
  const auto send = [this](std::initializer_list<std::string_view> args) {
    resp::AppendCommand(output_, args);
  };
  // One option to a REPLCONF: an unknown one would abort the rest.
  switch (step) {
    case Step::kPing:
      return send({"PING"});
    case Step::kPort:
      return send({"REPLCONF", "listening-port", resp::Decimal(request_.listening_port)});
    case Step::kSurvey:
      return request_.choose_format || request_.read_info ? send({"INFO"}) : Advance();
    case Step::kVersion:
      if (format_ != Format::kByVersion) return Advance();
      return send({"REPLCONF", "version", kAnnouncedVersion});
    case Step::kCapaEof:
      return format_ == Format::kFromDisk ? Advance() : send({"REPLCONF", "capa", "eof"});
    case Step::kCapaPsync2:
      return send({"REPLCONF", "capa", "psync2"});
    case Step::kRdbOnly:
      return request_.snapshot_only ? send({"REPLCONF", "rdb-only", "1"}) : Advance();
    case Step::kEarlyInfo:
      // Redis tells PSYNC from SYNC by the name it was called by, so a renamed one may act as SYNC.
      return EqualsIgnoreCase(request_.psync_command, "psync") ? Advance() : send({"INFO"});
    case Step::kPsync:
      if (request_.id.empty()) return send({request_.psync_command, "?", "-1"});
      return send(
          {request_.psync_command, request_.id, resp::Decimal(request_.offset.value() + 1)});
    case Step::kInfo:
      return send({"INFO"});
    case Step::kSync:
      return send({"SYNC"});
    case Step::kDone:
      return;
  }
}

Result<size_t> Handshake::Feed(std::string_view input) {
  size_t used = 0;
  while (!done() && used < input.size()) {
    KF_ASSIGN(const size_t taken, TakeReply(input.substr(used)));
    if (taken == 0) break;
    used += taken;
    answered_ = true;
  }
  return used;
}

Result<size_t> Handshake::TakeReply(std::string_view input) {
  const char mark = input[0];
  if (mark == '\n') {  // Each second, until the source has forked.
    queued_ = asked_to_sync();
    return 1;
  }
  if (mark == '$' && asked_to_sync()) {
    Enter(Step::kDone);
    return 0;
  }
  const bool info_is_due =
      step_ == Step::kSurvey || step_ == Step::kInfo || step_ == Step::kEarlyInfo;
  if (mark != '+' && mark != '-' && !(mark == '$' && info_is_due)) return Unexpected(input);
  KF_ASSIGN(const auto line, ReplyLine(input));
  if (!line) return 0;
  if (mark == '$') return TakeInfo(input, *line);
  answered_ = true;
  KF_TRY(mark == '-' ? OnError(line->substr(1)) : OnStatus(line->substr(1)));
  return line->size() + 2;
}

Result<size_t> Handshake::TakeInfo(std::string_view input, std::string_view header) {
  const auto length = ParseInt<size_t>(header.substr(1));
  if (!length || *length > kMaxInfoBytes) return Unexpected(header);
  const size_t start = header.size() + 2;
  if (input.size() < start + *length + 2) return 0;
  const resp::Info info(input.substr(start, *length));
  if (step_ == Step::kSurvey) {
    if (request_.choose_format) format_ = FormatFor(info);
    source_info_ = input.substr(start, *length);
  } else {
    const ReplicationPosition position = PositionOf(info);
    answer_.id = position.history.id;
    answer_.offset = position.offset;
  }
  if (!info.Text("redis_version").empty()) answer_.takes_acks = info.version() >= kFirstWithAcks;
  Advance();
  return start + *length + 2;
}

Status Handshake::OnError(std::string_view error) {
  KF_TRY(resp::Unwelcome(error));
  if (NotReady(error) || (asked_to_sync() && !UnknownOrForbidden(error))) {
    return Error(Code::kRetry, "not ready to sync: {}", Printable(error));
  }
  // Each ACK would get an error: in the stream before Redis 7.0, and from then on as a cut link.
  if (step_ == Step::kPort &&
      (error.starts_with("NOPERM") || error.starts_with("ERR unknown command"))) {
    return Error(Code::kFailed,
                 "the server does not allow REPLCONF ({}), which a replica needs to acknowledge; "
                 "allow it, or use --mode scan",
                 Quote(error));
  }
  if (step_ == Step::kSync) {
    return Error(Code::kFailed,
                 "the server allows neither {} ({}) nor SYNC ({}); allow one, give the name "
                 "that PSYNC has there with --psync-command, or use --mode scan",
                 Printable(request_.psync_command), answer_.psync_refusal, Quote(error));
  }
  if (step_ == Step::kSurvey) source_info_.emplace();
  if (step_ == Step::kPsync) answer_.psync_refusal = Quote(error);
  Advance();
  return {};
}

Status Handshake::OnStatus(std::string_view text) {
  if (step_ == Step::kPsync) return OnPsyncAccepted(text);
  if (step_ == Step::kSync) return Unexpected(text);
  if (step_ == Step::kSurvey) source_info_.emplace();
  if (step_ == Step::kCapaEof) answer_.takes_acks = true;  // Redis 2.6 does not know it.
  Advance();
  return {};
}

Status Handshake::OnPsyncAccepted(std::string_view text) {
  const auto words = Split(text, ' ');
  if (words.size() > 1 && !aof::IsReplicationId(words[1])) return Unexpected(text);
  if (words[0] == "CONTINUE" && !request_.id.empty()) {
    answer_ = {SyncAnswer::Kind::kContinue, std::string(words.size() > 1 ? words[1] : request_.id)};
  } else if (words[0] == "FULLRESYNC" && words.size() > 2 && aof::ParseOffset(words[2])) {
    answer_ = {SyncAnswer::Kind::kFullResync, std::string(words[1]), aof::ParseOffset(words[2])};
  } else {
    return Unexpected(text);
  }
  Enter(Step::kDone);
  return {};
}

}  // namespace keyferry::link
