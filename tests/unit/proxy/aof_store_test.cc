#include "proxy/aof/manifest.h"
#include "tests/unit/proxy/aof_rig.h"

namespace keyferry::test {
namespace {

using aof::BaseState;
using Lines = std::vector<std::string>;
using Loss = FakeFileSystem::Crash;

const std::string kRdb = FakeRdb("the first snapshot");
const std::string kIncr = Command({"INCR", "n"});            // 21 bytes.
const std::string kExpire = Command({"EXPIRE", "n", "10"});  // 31 bytes.
const std::string kFirstFile = "/shard/appendonlydir/appendonly.aof.1.incr.aof";

struct Synced : AofRig {
  void Start() {
    Must(Open());
    Must(FullSync(kRdb));
  }
  void ReceiveIncrs(int count) const {
    for (int i = 0; i < count; ++i) Must(Receive(kIncr));
  }
  void ApplyAll() const { store->SetApplied(At(view().received)); }
  [[nodiscard]] Lines RetiredNames() const {
    Lines names;
    for (const auto& file : Must(store->Retired()))
      names.push_back(io::NameOf(file.path).substr(26));
    return names;
  }
  [[nodiscard]] std::string Served(Offset from) const {
    const auto cursor = Must(store->OpenServed(view().epoch, store->served()->identity.id, from));
    std::string bytes;
    for (std::string_view more; !(more = Must(cursor->Next())).empty();) bytes += more;
    return bytes;
  }
};

TEST_CASE_FIXTURE(Synced, "a cursor gives the source's commands at the source's offsets") {
  Must(Open());
  Must(FullSync(kRdb, kStart, 3));
  Must(Receive(kIncr + kExpire + "select 4\r\n\n" + Command({"PING"})));
  const Lines all = {"1021 db3 INCR n", "1052 db3 PEXPIREAT n 1700000010000 ~", "1062 db4 select 4",
                     "1076 db4 PING"};
  CHECK(Read(kStart) == all);
  CHECK(Read(Offset(1062)) == Lines{all.back()});
  CHECK(Read(Offset(1076)).empty());
  for (const int64_t offset : {999, 1022, 1077}) {
    CHECK(store->OpenCursor(At(Offset(offset))).status().Is(Code::kGone));
  }
  CHECK(File(kFirstFile).starts_with(Command({"SELECT", "3"})));
}

TEST_CASE_FIXTURE(Synced, "files rotate between transactions, and the manifest has their offsets") {
  options.aof.rotate_bytes = 100;
  Start();
  const auto cursor = Must(store->OpenCursor(At(kStart)));
  Must(Receive(Command({"SELECT", "2"}) + Command({"MULTI"}) + kIncr + kIncr + Command({"EXEC"})));
  Must(Receive(kIncr));
  Must(Round());
  const std::string open =
      "file appendonly.aof.1.base.rdb seq 1 type b\n"
      "file appendonly.aof.1.incr.aof seq 1 type i startoffset 1000 endoffset 1094\n"
      "file appendonly.aof.2.incr.aof seq 2 type i startoffset 1094";
  CHECK(Manifest() == open + "\n");
  CHECK(File(layout.InAof("appendonly.aof.2.incr.aof")).starts_with(Command({"SELECT", "2"})));
  CHECK(Drain(*cursor).back() == "1115 db2 INCR n");
  store.reset();
  CHECK(Manifest() == open + " endoffset 1115\n");
  Must(Open());
  CHECK(Manifest() == open + "\n");
}

TEST_CASE_FIXTURE(Synced, "an open transaction is seen by nobody, and is cut whole") {
  Start();
  Must(Receive(kIncr + Command({"MULTI"}) + kExpire));
  Must(Round());
  CHECK(view().received == kStart + 21);
  CHECK(Read(kStart).size() == 1);
  SUBCASE("when the link ends") { store->writer().Rewind(); }
  SUBCASE("after a crash") {
    Crash(Loss::kKill);
    Must(Open());
  }
  CHECK(File(kFirstFile).ends_with(kIncr));
  CHECK(store->served()->identity.id == kIdA);
  Must(Receive(kIncr));
  CHECK(Read(kStart) == Lines{"1021 db0 INCR n", "1042 db0 INCR n"});
}

TEST_CASE_FIXTURE(Synced, "readers wait for the sync only with fsync always") {
  Offset received = kStart + 21;
  Offset durable = kStart;
  SUBCASE("everysec") {}
  SUBCASE("always") {
    options.aof.fsync = config::Fsync::kAlways;
    received = kStart;
  }
  SUBCASE("no") {
    options.aof.fsync = config::Fsync::kNo;
    durable = received;
  }
  Start();
  const uint64_t syncs = disk.syncs();
  Must(Receive(kIncr));
  CHECK(disk.syncs() == syncs);
  CHECK(view().received == received);
  CHECK(Read(kStart).empty() == (received == kStart));
  CHECK(store->confirmed() == At(durable));
  Must(Round());
  CHECK(store->confirmed() == At(kStart + 21));
  CHECK((disk.syncs() == syncs) == (options.aof.fsync == config::Fsync::kNo));
}

TEST_CASE_FIXTURE(Synced, "a failed sync is final, and nothing more is called durable") {
  Start();
  Must(Receive(kIncr));
  disk.set_syncs_fail(true);
  CHECK(Round().Is(Code::kFailed));
  disk.set_syncs_fail(false);
  CHECK(Round().Is(Code::kFailed));
  CHECK(Receive(kIncr).Is(Code::kFailed));
  CHECK(view().durable == kStart);
}

TEST_CASE_FIXTURE(Synced, "a base can be read while it arrives, until it is given up") {
  options.has_target = true;
  Start();
  const std::string old_manifest = Manifest();
  const auto old_cursor = Must(store->OpenCursor(At(kStart)));
  const Epoch epoch = Must(store->writer().BeginBase({kIdB, Offset(5)}));
  Must(store->writer().AppendBase("REDIS0009"));
  Must(Round());
  CHECK(old_cursor->Next().status().Is(Code::kGone));
  CHECK(view().base == BaseState::kReceiving);

  net::Loop loop;
  const auto base = Must(store->OpenBase(loop, epoch, view().base_seq));
  std::string bytes(64, '\0');
  CHECK(Must(base->ReadAt(0, bytes)) == 9);
  loop.RequestStop();
  CHECK(base->ReadAt(9, bytes).status().Is(Code::kStopped));
  CHECK(store->writer().End(epoch));
  CHECK(base->ReadAt(0, bytes).status().Is(Code::kGone));
  Must(Round());
  CHECK(view().epoch == Epoch::kNone);
  CHECK(Manifest() == old_manifest);
  CHECK(RetiredNames() == Lines{"2.base.rdb"});

  Must(FullSync(kRdb));
  CHECK(RetiredNames() == Lines{"2.base.rdb", "1.base.rdb", "1.incr.aof"});
  CHECK(store->full_syncs() == 3);
}

TEST_CASE_FIXTURE(Synced, "a snapshot that was whole at the crash needs no second one") {
  Must(Open());
  const Epoch epoch = Must(store->writer().BeginBase({kIdA, kStart, 7}));
  Must(Round());
  size_t missing = 0;
  SUBCASE("whole") {}
  SUBCASE("a byte short") { missing = 1; }
  Must(store->writer().AppendBase(kRdb.substr(0, kRdb.size() - missing)));
  Crash(Loss::kKill);
  Must(Open());
  const auto tip = store->writer().tip();
  REQUIRE(tip.has_value() == (missing == 0));
  if (tip) CHECK((tip->epoch == epoch && tip->offset == kStart && tip->db == 7));
}

TEST_CASE_FIXTURE(Synced, "damage is never read past") {
  options.aof.rotate_bytes = 200;
  Start();
  ReceiveIncrs(10);
  store.reset();
  std::string path;
  SUBCASE("in the base") { path = layout.InAof(aof::BaseName(1)); }
  SUBCASE("in a closed file") { path = kFirstFile; }
  SUBCASE("in the last file") { path = layout.InAof("appendonly.aof.2.incr.aof"); }
  std::string bytes = File(path);
  bytes[bytes.size() - 24] ^= 1;  // A key's name, so the file still parses.
  Must(disk.Replace(path, bytes));
  Must(Open());
  CHECK(view().epoch == Epoch::kNone);
  CHECK_FALSE(store->writer().tip());
  CHECK(File(path) == bytes);
}

TEST_CASE_FIXTURE(Synced, "a last file that is shorter than the ledger says has a torn tail") {
  Start();
  ReceiveIncrs(3);
  store.reset();
  const std::string bytes = File(kFirstFile);
  Must(disk.Replace(kFirstFile, bytes.substr(0, bytes.size() - 5)));
  Must(Open());
  CHECK(view().received == kStart + 42);
}

TEST_CASE_FIXTURE(Synced, "a folder that is not as we left it is refused with the reason") {
  Start();
  store.reset();
  std::string ledger = File(layout.ledger());
  std::string reason;
  SUBCASE("newer") {
    Must(disk.Replace(layout.ledger(), ledger.replace(ledger.find('1'), 1, "2")));
    reason = "format 2, newer than format 1";
  }
  SUBCASE("damaged") {
    Must(disk.Replace(layout.ledger(), ledger.replace(ledger.find("=1000"), 5, "=1001")));
    reason = "checksum does not match";
  }
  SUBCASE("somebody else's") {
    Must(disk.Remove(layout.ledger()));
    reason = "no ledger";
  }
  CHECK(Open().message().find(reason) != std::string::npos);
}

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
  store->keeper().Start();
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

TEST_CASE_FIXTURE(Synced, "replicas are served the source's id until a command is rewritten") {
  Start();
  Must(Receive(kIncr));
  Must(store->writer().ChangeId(kIdB));
  Must(Receive(kIncr));
  CHECK(store->served()->identity == aof::Identity{kIdB, kIdA, kStart + 21});
  CHECK(Served(kStart + 5) == (kIncr + kIncr).substr(5));
  const auto live = Must(store->OpenServed(view().epoch, kIdB, kStart + 42));

  Must(Receive(kExpire));
  CHECK(live->Next().status().Is(Code::kGone));
  const aof::Identity derived = store->served()->identity;
  Crash(Loss::kKill);  // Before the ledger has heard of either change.
  Must(Open());
  const aof::ServedView served = *store->served();
  const std::string absolute = Command({"PEXPIREAT", "n", "1700000010000"});
  CHECK(view().replication_id == kIdB);
  CHECK(served.identity == derived);
  CHECK(aof::IsReplicationId(derived.id));
  CHECK(served.end == kStart + 42 + std::ssize(absolute));
  CHECK(served.Continues(kIdB, kStart + 42));
  CHECK_FALSE(served.Continues(kIdB, kStart + 43));
  CHECK(served.Continues(derived.id, served.end));
  CHECK_FALSE(served.Continues(derived.id, served.end + 1));
  CHECK(Served(kStart + 42) == absolute);
}

TEST_CASE_FIXTURE(Synced, "a huge command passes, and the ledger stays small") {
  Start();
  const std::string huge = Command({"SET", "k", std::string(3 << 20, 'v')});
  Must(Receive(kIncr + huge + kIncr));
  CHECK(Served(kStart) == kIncr + huge + kIncr);
  // Each of these stands for a mebibyte of the source's stream.
  const std::string note = "#sent:1048576\r\n" + kIncr;
  for (int i = 0; i < 2000; ++i) Must(store->writer().Append({note, 1 << 20, 21}, kSourceTime));
  Must(Open());
  CHECK(File(layout.ledger()).size() < 16 << 10);
  CHECK(Read(view().received + -(700 << 20)).size() == 700);
}

}  // namespace
}  // namespace keyferry::test
