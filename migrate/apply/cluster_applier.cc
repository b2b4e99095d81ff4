#include <algorithm>

#include "core/net/retry.h"
#include "migrate/apply/applier.h"
#include "migrate/apply/relay.h"

namespace keyferry::migrate {
namespace {

// The record is always written whole, in one small write.
constexpr size_t kRecordBytes = 200;
// Relays that depend on each other cost a round trip each. Once a batch has spent this long on
// them, the keys of the rest are put in doubt, or else the lag would grow for ever.
constexpr Millis kRelayTime{500};
// A round that takes longer than so many round trips has had a large key, or waited for a node.
constexpr int kCountedRoundTrips = 4;

class ClusterApplier final : public Applier {
 public:
  ClusterApplier(RedisClient& target, const Capabilities& capabilities, ShardState& shard,
                 std::unique_ptr<io::File> file)
      : target_(target),
        shard_(shard),
        file_(std::move(file)),
        relay_(target, capabilities, shard) {}

  Result<std::optional<Checkpoint>> Load() override {
    std::string record(kRecordBytes, '\0');
    KF_TRY(file_->ReadAt(0, record));
    const auto checkpoint = Checkpoint::Decode(record.substr(0, record.find('\n')));
    if (checkpoint.status().Is(Code::kDamaged)) return std::optional<Checkpoint>();
    KF_TRY(checkpoint);
    uncertain_until_ = checkpoint->sent;
    return std::optional(*checkpoint);
  }

  Status Save(const Checkpoint& checkpoint) override {
    uncertain_until_ = checkpoint.sent;
    KF_TRY(Write(checkpoint));
    return file_->Sync();
  }

  Status Forget() override { return file_->Truncate(0); }

  Status Submit(Epoch epoch, Batch& batch, const Confirm& confirm) override {
    Checkpoint checkpoint{.phase = Checkpoint::Phase::kFollowing,
                          .epoch = epoch,
                          .seen = batch.from,
                          .applied = batch.from,
                          .sent = std::max(batch.to, uncertain_until_)};
    KF_TRY(Write(checkpoint));
    KF_TRY(Run(batch, batch.from < uncertain_until_));
    KF_TRY(confirm(batch));
    checkpoint.seen = checkpoint.applied = batch.to;
    return Write(checkpoint);
  }

  Status Drain(const Confirm& /*confirm*/) override { return {}; }

 private:
  // Commands of the batch that go in one request.
  struct Span {
    size_t first;
    size_t end;
    Slot slot;
  };

  Status Write(const Checkpoint& checkpoint) {
    std::string record = checkpoint.Encode();
    record.resize(kRecordBytes, '\n');
    return file_->WriteAt(0, record);
  }

  Status Run(Batch& batch, bool uncertain) {
    const auto& commands = batch.commands();
    relay_time_ = {};
    requests_.BorrowFrom(batch.lent);
    for (size_t i = 0; i < commands.size();) {
      const bool relayed = commands[i].relay != Batch::Relayed::kNothing;
      if (commands[i].reach == Batch::Reach::kEveryNode) {
        KF_TRY(SendAll(batch));
        KF_TRY(Broadcast(batch, i++));
        continue;
      }
      if (uncertain || (relayed && relay_time_ > kRelayTime)) {
        batch.refusals.push_back({i++, std::string(kUnknownOutcome)});
        continue;
      }
      if (commands[i].target_db != requests_.db()) {
        KF_TRY(SendAll(batch));
        requests_.Reset(commands[i].target_db);
      }
      const Span span = SpanAt(batch, i);
      if (relayed) {
        if (!relay_.CanBegin(batch, i)) KF_TRY(SendRound(batch));
        if (const auto pop = relay_.Begin(batch, i, requests_.size())) Gather(i, *pop);
      }
      if (relayed || relay_.Holds(span.slot)) {
        next_round_.push_back(span);
      } else {
        Gather(batch, span);
      }
      i = span.end;
    }
    return SendAll(batch);
  }

  // The command at `first`, or the transaction that starts there if it stays in one slot and
  // database.
  [[nodiscard]] Span SpanAt(const Batch& batch, size_t first) const {
    const auto& commands = batch.commands();
    const Batch::Command& head = commands[first];
    size_t end = first + 1;
    if (head.transaction != 0 &&
        (first == 0 || commands[first - 1].transaction != head.transaction)) {
      while (end < commands.size() && commands[end].transaction == head.transaction) ++end;
    }
    const auto keyed = std::find_if(
        &head, &head + (end - first),
        [](const Batch::Command& command) { return command.reach == Batch::Reach::kKey; });
    const Slot slot = keyed != &head + (end - first) ? keyed->slot : head.slot;
    const bool atomic =
        std::all_of(&head, &head + (end - first), [&](const Batch::Command& command) {
          if (command.target_db != head.target_db || command.relay != Batch::Relayed::kNothing)
            return false;
          return command.reach == Batch::Reach::kAnyNode ||
                 (command.slot == slot && command.reach != Batch::Reach::kEveryNode);
        });
    return atomic && !target_.proxy() ? Span{first, end, slot} : Span{first, first + 1, head.slot};
  }

  void Gather(const Batch& batch, const Span& span) {
    spans_.push_back(span);
    if (span.end == span.first + 1) {
      requests_.Open(span.slot) += batch.BytesOf(span.first);
      return;
    }
    requests_.Add(span.slot, {"MULTI"});
    for (size_t i = span.first; i < span.end; ++i) requests_.Extend() += batch.BytesOf(i);
    requests_.Extend({"EXEC"});
  }

  void Gather(size_t command, const Relay::Half& half) {
    spans_.push_back({command, command + 1, half.slot});
    requests_.Open(half.slot) += half.bytes;
  }

  Status SendAll(Batch& batch) {
    if (!relay_.empty()) KF_TRY(SendRound(batch));
    KF_TRY(SendGathered(batch));
    requests_.Reset(requests_.db());
    return {};
  }

  // Sends what has been gathered, and gathers what has waited for that.
  Status SendRound(Batch& batch) {
    const SteadyTime began = SteadyNow();
    KF_TRY(SendGathered(batch));
    KF_ASSIGN(const auto rest, relay_.End(batch, requests_));
    requests_.Reset(requests_.db());
    for (const Span& span : next_round_) {
      if (batch.commands()[span.first].relay == Batch::Relayed::kNothing) {
        Gather(batch, span);
      } else if (const auto half = rest.find(span.first); half != rest.end()) {
        Gather(span.first, half->second);
      }
    }
    next_round_.clear();
    relay_time_ += std::min<SteadyTime::duration>(
        SteadyNow() - began, kCountedRoundTrips * Millis(target_.link_scale()));
    return {};
  }

  Status SendGathered(Batch& batch) {
    KF_TRY(Persist([&] { return target_.Exchange(requests_, Millis(500)); }));
    for (size_t request = 0; request < spans_.size(); ++request) {
      const auto [first, end, slot] = spans_[request];
      const Reply whole = requests_.reply(request);
      const bool parts = end > first + 1 && whole.size() == end - first;
      Reply::Iterator part = whole.begin();
      for (size_t i = first; i < end; ++i) {
        const Reply& reply = parts ? *part : whole;
        batch.NoteReply(i, reply.type(), reply.integer(), reply.text());
        if (parts) ++part;
      }
    }
    spans_.clear();
    return {};
  }

  // Flushes, scripts and functions can all be sent twice.
  Status Broadcast(Batch& batch, size_t command) {
    resp::CommandScanner scanner;
    scanner.Next(batch.BytesOf(command));
    const Db db = batch.commands()[command].target_db;
    Status sent = Persist([&] { return target_.CallEverywhere(scanner.args(), db); });
    if (!sent.Is(Code::kFailed)) return sent;
    batch.refusals.push_back({command, sent.message()});
    return {};
  }

  // Waits for nodes that are down. Giving up would put the whole batch in doubt.
  Status Persist(const std::function<Status()>& attempt) {
    bool waited = false;
    Status outcome = net::Retry(target_.loop(), {Millis(50), Millis(500)}, net::kNeverGiveUp, [&] {
      Status status = attempt();
      waited |= status.temporary();
      if (status.temporary()) shard_.SetObstacle(status);
      return status;
    });
    if (waited) shard_.SetObstacle({});
    return outcome;
  }

  RedisClient& target_;
  ShardState& shard_;
  std::unique_ptr<io::File> file_;
  Offset uncertain_until_;
  Requests requests_{0, Requests::Order::kStrict};
  std::vector<Span> spans_;  // Of each request.
  Relay relay_;
  std::vector<Span> next_round_;  // The relayed commands, and those that must not overtake them.
  SteadyTime::duration relay_time_{};
};

}  // namespace

std::unique_ptr<Applier> MakeClusterApplier(RedisClient& target, const Capabilities& capabilities,
                                            ShardState& shard,
                                            std::unique_ptr<io::File> checkpoint_file) {
  return std::make_unique<ClusterApplier>(target, capabilities, shard, std::move(checkpoint_file));
}

}  // namespace keyferry::migrate
