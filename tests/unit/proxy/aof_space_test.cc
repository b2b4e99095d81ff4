// Running out of space, and getting it back by dropping files or by a rewrite.
#include "proxy/aof/manifest.h"
#include "tests/unit/proxy/aof_synced.h"

namespace keyferry::test {
namespace {

TEST_CASE_FIXTURE(Synced, "a short write is cut back, and works once there is space") {
  Start();
  disk.set_capacity(disk.used() + 30);
  Must(Receive(kIncr));
  CHECK(Receive(kIncr).Is(Code::kNoSpace));
  CHECK(File(kFirstFile).ends_with(kIncr));
  Must(Round());
  CHECK(view().durable == kStart + 21);
  CHECK(Receive(kIncr).Is(Code::kNoSpace));
  disk.set_capacity(1 << 20);
  Must(Round());
  Must(Receive(kIncr));
  CHECK(Read(kStart) == Lines{"1021 db0 INCR n", "1042 db0 INCR n"});
}

TEST_CASE_FIXTURE(Synced, "a stream far larger than the space flows through by dropping") {
  constexpr uint64_t kSpace = 400 << 10;
  std::string base = kRdb;
  options.has_target = true;
  options.aof.reclaim = config::Reclaim::kDrop;
  SUBCASE("under a limit") { options.aof.max_disk_bytes = kSpace; }
  SUBCASE("on a small disk") { disk.set_capacity(kSpace); }
  SUBCASE("under a limit that the base nearly fills") {
    options.aof.max_disk_bytes = kSpace;
    base = FakeRdb(std::string(kSpace * 2 / 3, 'x'));
  }
  Must(Open());
  Must(FullSync(base));
  const std::string write = Command({"SET", "k", std::string(5000, 'v')});
  while (Receive(write).ok()) REQUIRE(disk.used() <= kSpace);
  Round().Ignore();
  CHECK(view().first == kStart);  // Nothing was applied, so nothing has gone.
  CHECK(Receive(write).Is(Code::kNoSpace));

  const Offset goal = view().received + 5 * kSpace;
  for (int turns = 0; view().received < goal; ++turns) {
    REQUIRE(turns < 1000);
    if (Receive(write).ok()) continue;
    ApplyAll();
    Round().Ignore();
    for (const auto& file : Must(store->Retired())) Must(store->Discard(file));
    Round().Ignore();
    REQUIRE(disk.used() <= kSpace);
  }
  CHECK(view().base == (base == kRdb ? BaseState::kComplete : BaseState::kDropped));
  CHECK(Must(aof::ParseManifest(Manifest())).front().name == aof::kGapName);
}

TEST_CASE_FIXTURE(Synced, "only applied files are dropped, and the base stays") {
  options.has_target = true;
  options.aof = {.rotate_bytes = 90, .reclaim = config::Reclaim::kDrop, .reclaim_after_bytes = 500};
  Start();
  ReceiveIncrs(20);
  store->SetApplied(At(kStart + 7 * 21));
  SUBCASE("not on the word of a ledger") {
    options.aof.reclaim_after_bytes = 1 << 20;
    Crash(Loss::kKill);
    Must(Open());
    store->SetApplied(At(kStart + 7 * 21));
    options.aof.reclaim_after_bytes = 500;
    Must(Open());
    Must(Round());
    CHECK(store->applied() == At(kStart + 7 * 21));
    CHECK(view().first == kStart);
  }
  SUBCASE("on the replay's") {
    Must(Round());
    CHECK(RetiredNames() == Lines{"1.incr.aof", "2.incr.aof"});
    CHECK(Read(kStart + 7 * 21).size() == 13);
    CHECK(store->OpenCursor(At(kStart)).status().Is(Code::kGone));
    CHECK(File(layout.InAof(aof::BaseName(1))) == kRdb);
    CHECK(view().base == BaseState::kComplete);
    CHECK_FALSE(store->served()->has_base);
  }
}

TEST_CASE_FIXTURE(Synced, "a file that has left the view is among the retired ones") {
  options.has_target = true;
  Start();
  store->syncer().Start();
  for (size_t given_up = 1; given_up <= 20; ++given_up) {
    store->writer().End(Must(store->writer().BeginBase({kIdA})));
    CHECK(RetiredNames().size() == given_up);
  }
}

TEST_CASE_FIXTURE(Synced, "a rewrite joins in the middle of a file, under its readers") {
  options.has_target = true;
  Start();
  Must(Receive(Command({"SELECT", "5"}) + kExpire + kIncr + kExpire));
  const Offset cut = kStart + 23 + 31;
  const Lines before = Read(kStart);
  const std::string served = Served(kStart);
  const auto behind = Must(store->OpenCursor(At(kStart)));
  const auto ahead = Must(store->OpenCursor(At(cut + 21)));
  store->SetApplied(At(kStart));

  Must(Rewrite(FakeRdb("the second"), cut));
  CHECK(Manifest() ==
        "file appendonly.aof.2.base.rdb seq 2 type b\n"
        "file appendonly.aof.1.from-2.incr.aof seq 1 type i startoffset 1054 endoffset 1106\n"
        "file appendonly.aof.2.incr.aof seq 2 type i startoffset 1106\n");
  CHECK(store->served()->base_db == 5);
  CHECK(Drain(*behind) == before);
  Must(Receive(kIncr));
  CHECK(Drain(*ahead) == Lines{before.back(), "1127 db5 INCR n"});
  Must(Open());
  CHECK(Served(kStart) == served + kIncr);
  CHECK(RetiredNames() == Lines{"1.base.rdb"});
  store->SetApplied(At(cut));
  Must(Round());
  CHECK(RetiredNames() == Lines{"1.base.rdb", "1.incr.aof"});
  CHECK(view().first == cut);
}

TEST_CASE_FIXTURE(Synced, "a rewrite waits for the stream, and leaves nothing if given up") {
  Start();
  const uint64_t used = disk.used();
  CHECK(Rewrite(kRdb, kStart + 21).Is(Code::kRetry));
  CHECK(disk.used() == used);
  const auto rewrite = Must(aof::Rewrite::Begin(*store, kIdA, At(kStart + 21)));
  Must(rewrite->Append(kRdb));
  Must(Receive(kIncr));
  Must(rewrite->Join());
  Must(Round());
  CHECK(view().first == kStart + 21);
  CHECK(Must(disk.List(layout.aof_dir())).size() == 3);
}

TEST_CASE_FIXTURE(Synced, "the snapshot of a master that has failed over is not joined") {
  Start();
  const auto rewrite = Must(aof::Rewrite::Begin(*store, kIdA, At(kStart + 21)));
  Must(rewrite->Append(kRdb));
  Must(store->writer().ChangeId(kIdB));
  Must(Receive(kIncr));
  CHECK(rewrite->Join().Is(Code::kGone));
}

}  // namespace
}  // namespace keyferry::test
