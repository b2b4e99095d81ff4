#include <algorithm>

#include "core/net/retry.h"
#include "migrate/apply/applier.h"

namespace keyferry::migrate {
namespace {

// The record is always written whole, in one small write.
constexpr size_t kRecordBytes = 200;

class ClusterApplier final : public Applier {
 public:
  ClusterApplier(RedisClient& target, std::unique_ptr<io::File> file,
                 std::function<void(const Status&)> on_obstacle)
      : target_(target), file_(std::move(file)), on_obstacle_(std::move(on_obstacle)) {}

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
  Status Write(const Checkpoint& checkpoint) {
    std::string record = checkpoint.Encode();
    record.resize(kRecordBytes, '\n');
    return file_->WriteAt(0, record);
  }

  Status Run(Batch& batch, bool uncertain) {
    const auto& commands = batch.commands();
    for (size_t i = 0; i < commands.size();) {
      if (commands[i].reach == Batch::Reach::kEveryNode) {
        KF_TRY(SendGathered(batch));
        KF_TRY(Broadcast(batch, i++));
      } else if (uncertain) {
        batch.refusals.push_back({i++, std::string(kUnknownOutcome)});
      } else {
        if (commands[i].target_db != requests_.db()) {
          KF_TRY(SendGathered(batch));
          requests_.Reset(commands[i].target_db);
        }
        i = Gather(batch, i);
      }
    }
    return SendGathered(batch);
  }

  // Adds the command at `first`, or the transaction that starts there if it stays in one slot
  // and database. Returns the next command.
  size_t Gather(const Batch& batch, size_t first) {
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
          if (command.target_db != head.target_db) return false;
          return command.reach == Batch::Reach::kAnyNode ||
                 (command.slot == slot && command.reach != Batch::Reach::kEveryNode);
        });
    if (end == first + 1 || !atomic || target_.proxy()) {
      requests_.Open(head.slot) += batch.BytesOf(first);
      spans_.emplace_back(first, first + 1);
      return first + 1;
    }
    requests_.Add(slot, {"MULTI"});
    for (size_t i = first; i < end; ++i) requests_.Extend() += batch.BytesOf(i);
    requests_.Extend({"EXEC"});
    spans_.emplace_back(first, end);
    return end;
  }

  Status SendGathered(Batch& batch) {
    KF_TRY(Persist([&] { return target_.Exchange(requests_, Millis(500)); }));
    for (size_t request = 0; request < spans_.size(); ++request) {
      const auto [first, end] = spans_[request];
      const Reply whole = requests_.reply(request);
      const bool parts = end > first + 1 && whole.size() == end - first;
      Reply::Iterator part = whole.begin();
      for (size_t i = first; i < end; ++i) {
        const Reply& reply = parts ? *part : whole;
        batch.NoteReply(i, reply.type(), reply.integer(), reply.text());
        if (parts) ++part;
      }
    }
    requests_.Reset(requests_.db());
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
      if (status.temporary()) on_obstacle_(status);
      return status;
    });
    if (waited) on_obstacle_({});
    return outcome;
  }

  RedisClient& target_;
  std::unique_ptr<io::File> file_;
  std::function<void(const Status&)> on_obstacle_;
  Offset uncertain_until_;
  Requests requests_{0, Requests::Order::kStrict};
  std::vector<std::pair<size_t, size_t>> spans_;  // Each request's commands in the batch.
};

}  // namespace

std::unique_ptr<Applier> MakeClusterApplier(RedisClient& target,
                                            std::unique_ptr<io::File> checkpoint_file,
                                            std::function<void(const Status&)> on_obstacle) {
  return std::make_unique<ClusterApplier>(target, std::move(checkpoint_file),
                                          std::move(on_obstacle));
}

}  // namespace keyferry::migrate
