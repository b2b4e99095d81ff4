#include "proxy/serve_replicas/downstream.h"

#include <algorithm>

#include "core/base/text.h"
#include "core/resp/encode.h"

namespace keyferry::serve {
namespace {

constexpr Millis kReplicaTimeout = std::chrono::seconds(60);
constexpr Millis kPollPeriod{50};
constexpr size_t kMaxUnsentBytes = 128 << 10;
// After this much without a wait, the replica's ACKs and a stop get their turn.
constexpr size_t kBytesBetweenPolls = 1 << 20;

}  // namespace

Status Downstream::KeepWaiting(const std::function<bool()>& done, Millis limit) {
  const SteadyTime start = SteadyNow();
  for (SteadyTime nudged = start; !done() && Since(start) < limit;) {
    KF_TRY(stream_.loop().Sleep(kPollPeriod));
    KF_TRY(Hear().As(Code::kStopped));
    if (Since(nudged) < kKeepAlivePeriod) continue;
    stream_.Send("\n");
    nudged = SteadyNow();
  }
  return {};
}

void Downstream::SendCommand(std::initializer_list<std::string_view> args) {
  std::string command;
  resp::AppendCommand(command, args);
  stream_.Send(command);
}

Status Downstream::Send(std::string_view bytes) {
  stream_.Send(bytes);
  shard_.sent_bytes += std::ssize(bytes);
  unpolled_bytes_ += bytes.size();
  if (unpolled_bytes_ >= kBytesBetweenPolls) {
    unpolled_bytes_ = 0;
    KF_TRY(stream_.loop().Sleep(Millis(0)));
  }
  return Flush(kMaxUnsentBytes);
}

// A replica that loads its snapshot reads nothing for long, but sends newlines meanwhile.
Status Downstream::Flush(size_t at_most) {
  SteadyTime moved = SteadyNow();
  while (true) {
    const size_t unsent = stream_.unsent();
    Status drained = stream_.Drain(at_most, kKeepAlivePeriod);
    if (!drained.ok() && !drained.Is(Code::kTimeout)) return drained;
    KF_TRY(Hear());
    if (drained.ok()) return {};
    if (stream_.unsent() < unsent) moved = SteadyNow();
    if (Since(std::max(moved, replica_.heard)) > kReplicaTimeout) {
      return {Code::kTimeout, "it has stopped reading"};
    }
  }
}

Status Downstream::Hear() {
  if (stream_.input().empty()) return stream_.state();
  resp::Scan scan = resp::Scan::kDone;
  while ((scan = scanner_.Next(stream_.input())) == resp::Scan::kDone) {
    const resp::Args args = scanner_.args();
    if (args.size() >= 3 && EqualsIgnoreCase(args[0], "replconf") &&
        EqualsIgnoreCase(args[1], "ack")) {
      replica_.acked = std::max(replica_.acked, Offset(ParseInt(args[2]).value_or(0)));
    }
    replica_.heard = SteadyNow();
    stream_.Consume(scanner_.raw().size());
  }
  entry_.Set(replica_);
  if (scan == resp::Scan::kMalformed) return scanner_.error();
  if (stream_.input().size() > kMaxRequestBytes) return {Code::kDamaged, "it sent a huge command"};
  return stream_.state();
}

void Downstream::SetState(std::string_view state) {
  replica_.state = state;
  replica_.heard = SteadyNow();
  entry_.Set(replica_);
}

bool Downstream::silent() const { return Since(replica_.heard) > kReplicaTimeout; }

}  // namespace keyferry::serve
