#include "core/base/log.h"
#include "core/resp/server_error.h"
#include "migrate/apply/applier.h"
#include "migrate/apply/checkpoint_store.h"

namespace keyferry::migrate {
namespace {

using Type = resp::Token::Type;

constexpr std::string_view kMulti = "*1\r\n$5\r\nMULTI\r\n";
constexpr std::string_view kExec = "*1\r\n$4\r\nEXEC\r\n";
constexpr std::string_view kQueued = "+QUEUED\r\n";
// Below this, one write for the whole transaction is worth the copy.
constexpr size_t kSmallBatchBytes = 16 << 10;

// A batch's commands are sent while the one before it runs, but its EXEC only once that one is
// confirmed. So the target is kept busy, and can never run a batch after refusing an earlier one.
class TransactionApplier final : public Applier {
 public:
  TransactionApplier(RedisClient& target, const Capabilities& capabilities,
                     const std::string& shard_name)
      : node_(target.AnyMaster()), checkpoint_store_(node_, capabilities, shard_name) {}

  Result<std::optional<Checkpoint>> Load() override {
    KF_ASSIGN(const auto text, checkpoint_store_.Read());
    if (!text) return std::optional<Checkpoint>();
    const auto checkpoint = Checkpoint::Decode(*text).In(node_.name());
    if (checkpoint.ok()) return std::optional(*checkpoint);
    if (!checkpoint.status().Is(Code::kDamaged)) return checkpoint.status();
    log::Warn("{}", checkpoint.status().message());
    return std::optional<Checkpoint>();
  }

  Status Save(const Checkpoint& checkpoint) override {
    Batch batch(everything_, false);
    KF_TRY(checkpoint_store_.NoticeNeighbours(batch));
    const Confirm nothing = [](Batch&) { return Status(); };
    KF_TRY(Send(batch, checkpoint, nothing));
    return Drain(nothing);
  }

  Status Forget() override { return checkpoint_store_.Remove(); }

  [[nodiscard]] std::optional<Db> checkpoint_db() const override {
    return checkpoint_store_.key_db();
  }

  Status Submit(Epoch epoch, Batch& batch, const Confirm& confirm) override {
    return Send(batch,
                {.phase = Checkpoint::Phase::kFollowing,
                 .epoch = epoch,
                 .seen = batch.from,
                 .applied = batch.to,
                 .sent = batch.to},
                confirm);
  }

  Status Drain(const Confirm& confirm) override {
    if (in_flight_ == nullptr) return {};
    Batch& batch = *std::exchange(in_flight_, nullptr);
    // Closing the connection also discards a later batch that is queued.
    if (const Status read = ReadReplies(batch); !read.ok()) return node_.Fail(read);
    return confirm(batch);
  }

 private:
  Status Send(Batch& batch, const Checkpoint& checkpoint, const Confirm& confirm) {
    KF_TRY(node_.Connect());
    checkpoint_store_.AppendTo(batch, checkpoint.Encode());
    node_.ForgetDb();
    std::string_view bytes = batch.bytes();
    if (!node_.key_prefix().empty()) {
      prefixed_.clear();
      node_.key_prefix().AppendRenamed(prefixed_, bytes);
      bytes = prefixed_;
    }
    if (in_flight_ == nullptr && bytes.size() < kSmallBatchBytes && !batch.lent.lends()) {
      node_.stream().Send(small_.assign(kMulti).append(bytes).append(kExec));
    } else {
      node_.stream().Send(kMulti);
      if (const Status sent = batch.lent.Send(node_.stream(), bytes, node_.timeout()); !sent.ok())
        return node_.Fail(sent);
      KF_TRY(Drain(confirm));
      node_.stream().Send(kExec);
    }
    in_flight_ = &batch;
    return {};
  }

  Status ReadReplies(Batch& batch) {
    net::Stream& stream = node_.stream();
    const size_t count = batch.commands().size();
    resp::Token token;
    KF_TRY(ReadToken(stream, node_.timeout(), token));
    if (token.type != Type::kStatus) return resp::ServerError(token.text).In("MULTI");
    KF_TRY(ReadQueued(batch));
    KF_TRY(ReadToken(stream, node_.timeout(), token));
    if (token.type == Type::kError) return resp::ServerError(token.text);
    if (token.type != Type::kArray || token.number != static_cast<int64_t>(count)) {
      return Error(Code::kFailed, "its answer to EXEC has the wrong shape");
    }
    for (size_t i = 0; i < count; ++i) {
      KF_TRY(ReadToken(stream, node_.timeout(), token));
      if (token.type == Type::kBulk || token.type == Type::kArray) {
        KF_TRY(SkipBody(stream, node_.timeout(), token));
      } else if (token.type == Type::kError && batch.commands()[i].reach == Batch::Reach::kOurs) {
        return Refused(batch, i, token.text);
      } else {
        batch.NoteReply(i, token.type, token.number, token.text);
      }
    }
    return {};
  }

  Status ReadQueued(const Batch& batch) {
    net::Stream& stream = node_.stream();
    const size_t count = batch.commands().size();
    for (size_t i = 0; i < count;) {
      const std::string_view input = stream.input();
      size_t taken = 0;
      for (; i < count && input.substr(taken).starts_with(kQueued); ++i) taken += kQueued.size();
      stream.Consume(taken);
      if (i == count) break;
      resp::Token token;
      KF_TRY(ReadToken(stream, node_.timeout(), token));
      if (token.type != Type::kStatus) return Refused(batch, i, token.text);
      ++i;
    }
    return {};
  }

  static Status Refused(const Batch& batch, size_t command, std::string_view text) {
    Status error = resp::ServerError(text);
    if (error.temporary()) return error;
    return Error(
        Code::kFailed,
        "{} in db {} was refused: {}; let the target accept it and start again, which resumes",
        DescribeCommand(batch.BytesOf(command)), batch.commands()[command].db, error.message());
  }

  const Selection everything_{{}};
  Node& node_;
  CheckpointStore checkpoint_store_;
  Batch* in_flight_ = nullptr;
  std::string small_;
  std::string prefixed_;
};

}  // namespace

std::unique_ptr<Applier> MakeTransactionApplier(RedisClient& target,
                                                const Capabilities& capabilities,
                                                const std::string& shard_name) {
  return std::make_unique<TransactionApplier>(target, capabilities, shard_name);
}

}  // namespace keyferry::migrate
