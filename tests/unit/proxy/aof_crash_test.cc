// One life of a folder, crashed at every call that changes the disk.
#include <spdlog/spdlog.h>

#include <set>

#include "proxy/aof/manifest.h"
#include "tests/unit/support/aof_rig.h"

namespace keyferry::test {
namespace {

// What the source sends as its nth read. Every key name occurs once.
std::string Batch(int n) {
  const std::string key = fmt::format("<{}>", n);
  if (n % 3 == 0) return Command({"SET", key, "v", "EX", "5"});
  if (n % 3 == 1) return Command({"SELECT", std::to_string(n)}) + Command({"INCR", key});
  return Command({"MULTI"}) + Command({"INCR", key}) + Command({"EXEC"});
}

constexpr int kBatches = 16;
constexpr int kNewMasterAt = 5;
constexpr int kResyncAt = 12;

Offset After(int batches) {
  static std::vector<Offset> ends = {kStart};
  for (int n = static_cast<int>(ends.size()) - 1; n < batches; ++n) {
    ends.push_back(ends.back() + std::ssize(Batch(n)));
  }
  return ends[batches];
}

int BatchesUpTo(Offset offset) {
  int batches = 0;
  while (After(batches) < offset) ++batches;
  REQUIRE(After(batches) == offset);
  return batches;
}

std::string StreamFrom(Offset offset) {
  std::string stream;
  for (int n = 0; n < kBatches; ++n) stream += Batch(n);
  return stream.substr(offset - kStart);
}

std::string SnapshotAt(Offset offset) { return FakeRdb(fmt::format("at {}", offset.value())); }

class Life : public AofRig {
 public:
  Life(config::Fsync fsync, config::Reclaim reclaim) {
    options.has_target = true;
    options.aof = {fsync, /*rotate_bytes=*/160, std::nullopt, reclaim, /*reclaim_after_bytes=*/300};
  }

  // Ends with the first call that fails.
  Status Live() {
    KF_TRY(Open());
    KF_TRY(Sync(0));
    KF_TRY(Follow(4));
    KF_TRY(Open());
    KF_TRY(Follow(8));
    KF_TRY(Apply(7));
    KF_TRY(Follow(10));
    KF_TRY(Rewrite(SnapshotAt(After(9)), After(9)));
    KF_TRY(Apply(10));
    KF_TRY(Sync(kResyncAt));
    return Follow(kBatches);
  }

  void CheckRecovery(Loss loss, const std::vector<std::string>& whole_stream) {
    CheckManifestNamesRealFiles();
    Must(Open());
    CheckManifestNamesRealFiles();
    CheckNoKeyNameIsLost();
    const aof::View now = view();
    if (now.epoch == Epoch::kNone) {
      CHECK(promised_.epoch == Epoch::kNone);
      return;
    }
    if (now.epoch == promised_.epoch) {
      CHECK(now.received >= (loss == Loss::kKill ? written_ : promised_.offset));
      if (applied_ && applied_->epoch == now.epoch) CHECK(now.first <= applied_->offset);
    } else {
      CHECK(promised_.epoch == Epoch::kNone);
    }
    if (now.base == aof::BaseState::kComplete) {
      CHECK(File(layout.InAof(aof::BaseName(now.base_seq))) == SnapshotAt(now.base_offset));
    }
    if (now.received > After(kNewMasterAt) && now.base_offset < After(kResyncAt)) {
      CHECK(now.replication_id == kIdB);
    }

    // What was cut is fetched again, and the result is the stream with nothing twice or missing.
    Must(Receive(StreamFrom(now.received)));
    Must(Open());
    const auto read = Read(now.first);
    REQUIRE(read.size() <= whole_stream.size());
    CHECK(std::equal(read.rbegin(), read.rend(), whole_stream.rbegin()));
  }

 private:
  Status Sync(int batches) {
    promised_ = {};
    const Offset offset = After(batches);
    const std::string rdb = SnapshotAt(offset);
    aof::Writer& writer = store->writer();
    KF_TRY(writer.BeginBase({kIdA, offset, batches == 0 ? Db{0} : Db{10}}));
    KF_TRY(writer.AppendBase(rdb.substr(0, 12)));
    KF_TRY(Round());
    KF_TRY(writer.AppendBase(rdb.substr(12)));
    KF_TRY(writer.FinishBase(Crc64(rdb)));
    written_ = offset;
    return Settle();
  }

  Status Follow(int batches) {
    for (int n = BatchesUpTo(written_); n < batches; ++n) {
      if (n == kNewMasterAt) KF_TRY(store->writer().ChangeId(kIdB));
      KF_TRY(Receive(Batch(n)));
      written_ = After(n + 1);
      if (n % 4 == 2) KF_TRY(Settle());
    }
    return {};
  }

  Status Apply(int batches) {
    applied_ = At(After(batches));
    store->SetApplied(applied_);
    return Settle();
  }

  Status Settle() {
    Status status = Round();
    if (view().base == aof::BaseState::kReceiving) return status;
    promised_ = At(view().durable);
    for (int n = BatchesUpTo(view().first); After(n) < promised_.offset; ++n) durable_.insert(n);
    return status;
  }

  // At no instant may Redis find a manifest that it cannot load, but for a deliberate gap.
  void CheckManifestNamesRealFiles() {
    const auto text = disk.ReadWhole(layout.manifest(), aof::kMaxManifestBytes);
    if (!text.ok()) return;
    for (const aof::ManifestEntry& entry : Must(aof::ParseManifest(*text))) {
      const bool exists = disk.Open(layout.InAof(entry.name), io::OpenMode::kRead).ok();
      CHECK(exists == (entry.name != aof::kGapName));
    }
  }

  // The replay tells our keys on the target from others by the files that it has yet to discard.
  void CheckNoKeyNameIsLost() {
    std::string held;
    for (const auto& file : Must(store->Retired())) held += File(file.path);
    for (const auto& entry : Must(disk.List(layout.aof_dir())))
      held += File(layout.InAof(entry.name));
    for (const int n : durable_) CHECK(held.find(fmt::format("<{}>", n)) != std::string::npos);
  }

  StreamPoint promised_;  // What view() has called durable, unless that epoch was given up.
  Offset written_;
  std::optional<StreamPoint> applied_;
  std::set<int> durable_;
};

std::vector<std::string> WholeStream() {
  AofRig rig;
  Must(rig.Open());
  Must(rig.FullSync(SnapshotAt(kStart)));
  Must(rig.Receive(StreamFrom(kStart)));
  return rig.Read(kStart);
}

// Returns the number of crash points.
uint32_t CrashEverywhere(config::Fsync fsync, config::Reclaim reclaim, Loss loss) {
  const auto whole_stream = WholeStream();
  for (uint32_t point = 0;; ++point) {
    CAPTURE(point);
    Life life(fsync, reclaim);
    life.disk.CrashAfter(point);
    const Status lived = life.Live();
    if (!life.disk.crashed()) {
      Must(lived);
      return point;
    }
    life.Crash(loss, point);
    // Recovery itself can be interrupted, anywhere.
    life.disk.CrashAfter(point % 23);
    life.Open().Ignore();
    life.Crash(loss == Loss::kKill ? loss : Loss::kPowerLoss);
    life.CheckRecovery(loss, whole_stream);
  }
}

TEST_CASE("a crash at any write loses nothing durable, and the rest is fetched again") {
  const auto level = spdlog::get_level();
  spdlog::set_level(spdlog::level::off);  // Thousands of recoveries would each say what they cut.
  for (const auto fsync : {config::Fsync::kEverySec, config::Fsync::kAlways}) {
    for (const auto reclaim : {config::Reclaim::kDrop, config::Reclaim::kRewrite}) {
      for (const Loss loss : {Loss::kKill, Loss::kPowerLoss, Loss::kTornPowerLoss}) {
        CAPTURE(fsync);
        CAPTURE(reclaim);
        CAPTURE(loss);
        CHECK(CrashEverywhere(fsync, reclaim, loss) > 200);
      }
    }
  }
  spdlog::set_level(level);
}

}  // namespace
}  // namespace keyferry::test
