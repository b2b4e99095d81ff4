#include <doctest/doctest.h>

#include "migrate/apply/expiry/expiry_guard.h"
#include "migrate/reconcile/key_repairer.h"
#include "tests/unit/support/aof_rig.h"
#include "tests/unit/support/fake_clock.h"
#include "tests/unit/support/fake_redis.h"

namespace keyferry::migrate {

namespace {

using test::Must;

// One shard between fake servers, with its AOF and journal on a fake disk.
struct ShardRig : OffsetProber {
  // The parts that last for one connection to the target.
  struct Writing {
    Writing(ShardRig& rig, std::unique_ptr<TargetWriter> connected)
        : writer(std::move(connected)),
          builder(rig.loop, *rig.shard, writer->capabilities, rig.endpoints, rig.rivals),
          stream(*rig.shard, *writer, builder, rig.throttle),
          source(*rig.shard, *writer->client, stream, {[] { return test::AddressOf(1); }, rig}),
          keys(writer->capabilities, rig.shard->deadlines, {}, {}),
          large(*rig.shard, stream, source, nullptr, [] { return Status(); }),
          repairer(*rig.shard, *writer->client, source, large, keys),
          guard(*writer->client, rig.journal.selection, rig.shard->slots, rig.shard->deadlines,
                rig.shard->doubts, rig.journal.pending_sweep) {}

    std::unique_ptr<TargetWriter> writer;
    BatchBuilder builder;
    StreamApplier stream;
    SourceReader source;
    KeyWriter keys;
    LargeKeyReader large;
    KeyRepairer repairer;
    ExpiryGuard guard;
  };

  explicit ShardRig(bool into_cluster = false) {
    if (into_cluster) test::FormCluster(target, 2, second_target, 3);
    Must(aof.Open());
    Must(aof.FullSync(test::FakeRdb("")));
    Must(aof.disk.MakeDirs(options.dir));
    Must(journal.folder.Update([](FolderRecord& record) {
      record.sources.resize(1);
      record.shards = {{.slots = AllSlots()}};
    }));
    target_clock.Set(TargetClock::LeadOf(WallNow(), SteadyNow()));
    Restart();
  }

  static config::Options OptionsOfRig() {
    config::Options chosen;
    chosen.source = test::AddressOf(1);
    chosen.target = test::AddressOf(2);
    chosen.dir = "/data";
    return chosen;
  }

  OffsetProbe NewProbe() override { return {{"PING"}}; }
  Result<StreamPoint> Resolve(net::Loop&, const OffsetProbe&, std::string_view) override {
    return aof.At(aof.view().received);
  }

  // Runs a command on the source, and receives it.
  void Write(resp::ArgList args) {
    source.Run(args);
    Must(aof.Receive(test::Command(args)));
  }

  // As after kill -9: only the files and the servers are left.
  void Restart() {
    writing.reset();
    shard = Must(ShardState::Open(journal, 0, *aof.store, options, target_clock, changes));
  }

  Status Connect() {
    KF_ASSIGN(auto writer, TargetWriter::Connect(loop, endpoints, *shard));
    writing = std::make_unique<Writing>(*this, std::move(writer));
    KF_TRY(shard->FlushJournal());
    KF_ASSIGN(const auto found, writing->writer->applier->Load());
    return writing->stream.Start(
        found.value_or(Checkpoint{Checkpoint::Phase::kFollowing, aof.view().epoch, 0, 0,
                                  test::kStart, test::kStart, test::kStart}));
  }

  Status Replay() {
    if (!writing) KF_TRY(Connect());
    KF_TRY(writing->stream.RunTo(aof.At(aof.view().received), std::chrono::seconds(1)));
    while (writing->guard.HasWork()) KF_TRY(writing->guard.RunCron());
    while (!shard->doubts.empty()) KF_TRY(writing->repairer.RepairSome());
    return {};
  }

  // One failure may come, and must pass.
  void Persist(const std::function<Status()>& step) {
    const Status first = step();
    if (first.ok()) return;
    REQUIRE_MESSAGE(first.temporary(), first.message());
    Restart();
    Must(step());
  }
  void CatchUp() {
    Persist([this] { return Replay(); });
  }

  [[nodiscard]] auto copied() const {
    auto all = target.data();
    all.merge(second_target.data());
    return all;
  }
  static std::string In(Millis time) { return std::to_string(ToUnixMs(WallNow() + time)); }

  test::FakeClock clock;
  test::FakeNetwork network;
  test::FakeRedis source{network, 1};
  test::FakeRedis target{network, 2};
  test::FakeRedis second_target{network, 3};
  net::Loop loop{&network};
  test::AofRig aof;
  const config::Options options = OptionsOfRig();
  Journal journal{aof.disk, options};
  Endpoints endpoints{options, journal.folder};
  Rivals rivals{journal, options.selection};
  Throttle throttle{{}};
  TargetClock target_clock;
  net::Notifier changes;
  std::unique_ptr<ShardState> shard;
  std::unique_ptr<Writing> writing;
};

TEST_CASE("wherever a connection is cut, both appliers give each write its effect once") {
  for (const bool into_cluster : {false, true}) {
    CAPTURE(into_cluster);
    const int steps = test::WithACutAtEachStep([&](const auto& arm) {
      ShardRig rig(into_cluster);
      arm(rig.network);
      for (int round = 0; round < 3; ++round) {
        rig.Write({"APPEND", "a", "x"});
        rig.Write({"APPEND", "b", "y"});
        // Across slots, so that it is relayed into a cluster.
        if (round == 1) rig.Write({"RENAME", "a", "c"});
        rig.CatchUp();
        CHECK(rig.copied() == rig.source.data());
        // Only a cluster cannot keep the checkpoint with the data.
        if (!into_cluster) CHECK(rig.shard->progress.Get().keys_repaired == 0);
      }
      return rig.network.TakeCut();
    });
    CHECK(steps > 20);
  }
}

TEST_CASE("wherever the disk fails, a restart gives each write its effect once") {
  for (const bool into_cluster : {false, true}) {
    uint64_t step = 0;
    for (bool crashed = true; crashed; ++step) {
      CAPTURE(step);
      ShardRig rig(into_cluster);
      rig.Write({"APPEND", "a", "x"});
      rig.Write({"PEXPIREAT", "a", ShardRig::In(std::chrono::hours(1))});
      rig.Write({"RENAME", "a", "c"});
      rig.aof.disk.CrashAfter(step);
      rig.Replay().Ignore();
      crashed = rig.aof.disk.crashed();
      rig.writing.reset();
      rig.aof.disk.Restart(test::Loss::kKill);
      rig.Restart();
      Must(rig.Replay());
      CHECK(rig.copied() == rig.source.data());
    }
    CHECK(step > 5);
  }
}

TEST_CASE("a lone target that refuses to queue a command runs none of its batch") {
  ShardRig rig;
  rig.target.intercept = [](resp::Args args) {
    return args[0] == "APPEND" && args[1] == "b" ? "-NOPERM no\r\n" : "";
  };
  rig.Write({"APPEND", "a", "x"});
  rig.Write({"APPEND", "b", "x"});
  CHECK(rig.Replay().message().find("APPEND \"b\" in db 0 was refused") != std::string::npos);
  CHECK(rig.copied().empty());
}

TEST_CASE("a command that a cluster refuses is made good from the source") {
  ShardRig rig(true);
  rig.target.intercept = [](resp::Args args) {
    return args[0] == "APPEND" ? "-WRONGTYPE no\r\n" : "";
  };
  rig.Write({"APPEND", "b", "x"});
  Must(rig.Replay());
  CHECK(rig.copied() == rig.source.data());
  CHECK(rig.shard->progress.Get().commands_refused == 1);
}

TEST_CASE("a rename across slots keeps a held deadline, and asks the source nothing") {
  ShardRig rig(true);
  rig.Write({"SET", "a", "v", "PXAT", ShardRig::In(Millis(500))});
  rig.Write({"RENAME", "a", "b"});
  rig.Write({"APPEND", "b", "w"});
  rig.Write({"SET", "a", "anew"});
  rig.source.intercept = [](resp::Args) { return "-ERR not to be asked\r\n"; };
  Must(rig.Replay());
  CHECK(rig.copied().at("b").deadline == rig.source.keys.at("b").deadline + kKeyBias.bias());
  Must(rig.writing->guard.Release(ExpiryGuard::Which::kAll));
  CHECK(rig.copied() == rig.source.data());
}

TEST_CASE("relays that take too long give way to a repair") {
  ShardRig rig(true);
  rig.Write({"SET", "a", "v"});
  for (int round = 0; round < 200; ++round) {
    rig.Write({"RENAME", "a", "b"});
    rig.Write({"RENAME", "b", "a"});
  }
  int reads = 0;
  rig.target.intercept = rig.second_target.intercept = [&](resp::Args args) {
    if (args[0] != "DUMP") return "";
    ++reads;
    rig.clock.Advance(Millis(3));
    return "";
  };
  Must(rig.Replay());
  CHECK(reads < 200);
  CHECK(rig.copied() == rig.source.data());
}

TEST_CASE("a repair replays up to the offset of its reading before it writes") {
  ShardRig rig;
  rig.Write({"APPEND", "k", "1"});
  Must(rig.Replay());
  Must(rig.shard->doubts.Add(0, "k", Doubt::kValue, Suspicion::kRefused));
  rig.Write({"APPEND", "k", "2"});
  Must(rig.writing->repairer.RepairSome());
  Must(rig.Replay());
  CHECK(rig.copied().at("k").value == "12");
}

TEST_CASE("wherever a check is cut, it ends with every difference repaired") {
  const int steps = test::WithACutAtEachStep([](const auto& arm) {
    ShardRig rig;
    for (const char* key : {"same", "wrong", "missing"}) rig.Write({"SET", key, "v"});
    Must(rig.Replay());
    rig.target.keys.erase("missing");
    rig.target.keys["wrong"] = rig.target.keys["extra"] = {"other"};
    CheckKeysRequest request{.lists = {{0, {"same", "wrong", "missing", "extra"}}}, .repair = true};
    arm(rig.network);
    rig.Persist([&] {
      KF_TRY(rig.Replay());
      return rig.writing->repairer.Check(request);
    });
    CHECK(rig.copied() == rig.source.data());
    CHECK(request.mismatches.size() == 3);
    return rig.network.TakeCut();
  });
  CHECK(steps > 20);
}

TEST_CASE("wherever a connection is cut, a deadline is held in time and released as it was") {
  const int steps = test::WithACutAtEachStep([](const auto& arm) {
    ShardRig rig;
    rig.Write({"SET", "k", "v", "PXAT", ShardRig::In(std::chrono::seconds(10))});
    const int64_t real = rig.source.keys.at("k").deadline;
    Must(rig.Replay());
    CHECK(rig.copied().at("k").deadline == real);
    arm(rig.network);
    rig.clock.Advance(Millis(9500));
    rig.CatchUp();
    CHECK(rig.copied().at("k").deadline == real + kKeyBias.bias());
    rig.Persist([&] {
      if (!rig.writing) KF_TRY(rig.Connect());
      return rig.writing->guard.Release(ExpiryGuard::Which::kAll).status();
    });
    CHECK(rig.copied() == rig.source.data());
    return rig.network.TakeCut();
  });
  CHECK(steps >= 4);
}

TEST_CASE("a key that expired on the target while keyferry was away is read again") {
  ShardRig rig;
  rig.Write({"SET", "k", "a", "PXAT", ShardRig::In(std::chrono::seconds(10))});
  Must(rig.Replay());
  rig.Write({"PEXPIREAT", "k", ShardRig::In(std::chrono::hours(1))});
  rig.Write({"APPEND", "k", "b"});
  rig.clock.Advance(std::chrono::minutes(1));
  rig.Restart();
  Must(rig.Replay());
  CHECK(rig.target.expired == 1);
  CHECK(rig.copied() == rig.source.data());
}

}  // namespace

}  // namespace keyferry::migrate
