// What a client's command means to the gateway.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "core/base/units.h"
#include "core/resp/command.h"

namespace keyferry::gateway {

enum class Verb : uint8_t {
  kPlain,  // One reply, and nothing to remember.
  kBlocking,
  kWait,  // Blocks, but takes nothing away.
  kMulti,
  kExec,
  kDiscard,
  kWatch,
  kUnwatch,
  kReset,
  kQuit,
  kPing,
  kAuth,
  kHello,
  kSelect,
  kReadOnly,
  kReadWrite,
  kClientSetting,
  kClientTracking,
  kClientCaching,
  kClientReply,
  kClientId,
  kClientById,  // CLIENT UNBLOCK and CLIENT KILL.
  kSubscribe,
  kPatternSubscribe,
  kShardSubscribe,
  kUnsubscribe,
  kPatternUnsubscribe,
  kShardUnsubscribe,
  kEval,
  kEvalSha,
  kScriptLoad,
  kScriptFlush,
  kScan,
  kClusterSlots,
  kClusterShards,
  kClusterNodes,
  kMonitor,
  kUnmovable,  // What follows is no longer commands and their replies.

  // The gateway's own.
  kConflictedExec,
  kLastEntry,
};

using Words = std::vector<std::string>;

// Needs only the first three arguments, but to tell whether an XREAD blocks.
Verb VerbOf(resp::Args args);
constexpr bool ChangesSubscriptions(Verb verb) {
  return verb >= Verb::kSubscribe && verb <= Verb::kShardUnsubscribe;
}

// As Redis splits an inline command. Nothing if its quotes do not match.
std::optional<Words> SplitInline(std::string_view line);
// The first three arguments of a command that has not all come, or as many as have.
std::vector<std::string_view> LeadingArgs(std::string_view bytes);
void AppendWords(std::string& out, const Words& words);

// Takes `elapsed` off the timeout of a blocking command, unless it waits for ever.
void ShortenTimeout(Words& command, Millis elapsed, bool whole_seconds);
// The positions of a key and its id, for each stream that an XREAD reads from `$`.
std::vector<std::pair<size_t, size_t>> StreamsReadFromNow(const Words& command);

}  // namespace keyferry::gateway
