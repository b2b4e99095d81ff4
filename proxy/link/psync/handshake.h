// A replica's handshake, from the first PING after the login to the answer to PSYNC or SYNC.
// Bytes in, bytes out: it has no socket and no clock.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "core/base/status.h"
#include "core/base/units.h"
#include "core/resp/info.h"

namespace keyferry::link {

struct SyncRequest {
  std::string psync_command;
  uint16_t listening_port = 0;
  std::string id;  // Of the history to continue from `offset`; empty asks for a full sync.
  Offset offset;
  bool snapshot_only = false;  // The source need not buffer the stream.
  // Looks at the source's data first, and asks for a format that can hold it.
  bool choose_format = false;
  // Reads INFO before it asks for a sync; see Handshake::TakeSourceInfo.
  bool read_info = false;
};

struct SyncAnswer {
  enum class Kind { kContinue, kFullResync, kSync };

  Kind kind = Kind::kContinue;
  std::string id;  // For kSync, what INFO calls the history, if anything.
  // The snapshot's. For kSync it is the source's offset just before, if it has and tells one.
  std::optional<Offset> offset;
  bool takes_acks = true;     // Redis 2.6 would answer them inside the stream.
  std::string psync_refusal;  // The error that led to kSync, if there was one.
};

class Handshake {
 public:
  explicit Handshake(SyncRequest request);

  // What to send now.
  std::string TakeOutput() { return std::exchange(output_, {}); }
  // Once: the text of INFO, empty if it was refused. No sync is asked for in the output before it.
  std::optional<std::string> TakeSourceInfo() { return std::exchange(source_info_, std::nullopt); }
  // Returns how much of `input` it has used; the rest must be given again. It takes nothing of the
  // snapshot or the stream. kRetry for an answer that will pass, kFailed for one that will not,
  // and kDamaged for bytes that no Redis sends.
  Result<size_t> Feed(std::string_view input);

  // Whether the source has answered anything at all as a Redis would.
  [[nodiscard]] bool answered() const { return answered_; }
  // Whether the answer that is due may wait for a fork.
  [[nodiscard]] bool asked_to_sync() const { return step_ == Step::kPsync || step_ == Step::kSync; }
  // Whether the source has shown that it does.
  [[nodiscard]] bool queued() const { return queued_; }
  [[nodiscard]] bool done() const { return step_ == Step::kDone; }
  [[nodiscard]] const SyncRequest& request() const { return request_; }
  [[nodiscard]] const SyncAnswer& answer() const { return answer_; }

 private:
  enum class Step {
    kPing,
    kPort,
    kSurvey,
    kVersion,
    kCapaEof,
    kCapaPsync2,
    kRdbOnly,
    kEarlyInfo,
    kPsync,
    kInfo,
    kSync,
    kDone
  };

  // Valkey 9.1 sends a diskless snapshot as RDB 11 unless the replica names a later version, and
  // hangs up at the first deadline on a hash field. A version has a cluster node wait for our ACK
  // whenever a slot moves, so there we ask for a snapshot from disk, which is in its own format.
  enum class Format { kAny, kByVersion, kFromDisk };

  static Format FormatFor(const resp::Info& info);
  void Enter(Step step);
  void Advance() { Enter(static_cast<Step>(static_cast<int>(step_) + 1)); }
  Result<size_t> TakeReply(std::string_view input);
  Result<size_t> TakeInfo(std::string_view input, std::string_view header);
  Status OnError(std::string_view error);
  Status OnStatus(std::string_view text);
  Status OnPsyncAccepted(std::string_view text);

  SyncRequest request_;
  SyncAnswer answer_{.kind = SyncAnswer::Kind::kSync, .takes_acks = false};
  Step step_ = Step::kPing;
  Format format_ = Format::kAny;
  std::string output_;
  std::optional<std::string> source_info_;
  bool answered_ = false;
  bool queued_ = false;
};

// The line that `input` starts with, less its CRLF; nothing until it is whole.
Result<std::optional<std::string_view>> ReplyLine(std::string_view input);

}  // namespace keyferry::link
