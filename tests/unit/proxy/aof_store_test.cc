// Writing the stream, and reading it back.
#include "proxy/aof/manifest.h"
#include "tests/unit/proxy/aof_synced.h"

namespace keyferry::test {
namespace {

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
