// Files that are damaged, cut, deleted or replaced behind the store's back.
#include "tests/unit/proxy/aof_synced.h"

namespace keyferry::test {
namespace {

struct DamagedStore : Synced {
  DamagedStore() {
    options.has_target = true;
    options.on_loss = [this](const std::string& path) {
      if (refuses) return Error(Code::kNoSpace, "full");
      lost.push_back(io::NameOf(path));
      return Status();
    };
  }

  // In place, and in a place where the file still parses.
  void Flip(const std::string& path, size_t from_end = 3) {
    const std::string bytes = File(path);
    const size_t at = bytes.size() - from_end;
    const std::string flipped(1, static_cast<char>(bytes[at] ^ 1));
    Must(Must(disk.Open(path, io::OpenMode::kUpdate))->WriteAt(at, flipped));
  }
  void RetireFirstEpoch() {
    Start();
    ReceiveIncrs(3);
    Must(FullSync(FakeRdb("the second snapshot")));
  }
  Status ReadBase(size_t bytes) {
    net::Loop loop;
    KF_ASSIGN(const auto base, store->OpenBase(loop, view().epoch, view().base_seq));
    std::string buffer(bytes, '\0');
    return base->ReadExactly(0, buffer);
  }

  const std::string base_path = layout.InAof(aof::BaseName(1));
  Lines lost;
  bool refuses = false;
};

TEST_CASE_FIXTURE(DamagedStore,
                  "a cursor gives no changed byte, however long ago it checked the file") {
  Start();
  const std::string value(100 << 10, 'v');
  for (int i = 0; i < 20; ++i) Must(Receive(Command({"SET", "k", value})));
  const auto cursor = Must(store->OpenCursor(At(kStart)));
  SUBCASE("before the first read") {}
  SUBCASE("after it") { Must(cursor->Next()); }
  Flip(kFirstFile);
  Result<const aof::Entry*> entry = cursor->Next();
  for (; entry.ok(); entry = cursor->Next()) {
    REQUIRE(*entry != nullptr);
    REQUIRE(((*entry)->args[2] == value));
  }
  CHECK(entry.status().Is(Code::kGone));
  CHECK(lost == Lines{io::NameOf(kFirstFile)});
  CHECK_FALSE(store->writer().tip());
}

TEST_CASE_FIXTURE(DamagedStore, "the history ends only once its loss has been noted") {
  Start();
  ReceiveIncrs(1);
  const auto cursor = Must(store->OpenCursor(At(kStart)));
  Flip(kFirstFile);
  refuses = true;
  CHECK(cursor->Next().status().Is(Code::kRetry));
  CHECK(store->writer().tip());
  store.reset();
  CHECK_FALSE(Open().ok());
  refuses = false;
  Must(Open());
  CHECK(lost.size() == 1);
  CHECK_FALSE(store->writer().tip());
}

TEST_CASE_FIXTURE(DamagedStore, "a base is checked before any of it is given") {
  std::string rdb = FakeRdb(std::string(300 << 10, 'a'));
  SUBCASE("with a checksum of its own") {}
  SUBCASE("without") { rdb.replace(rdb.size() - 8, 8, 8, '\0'); }
  for (const bool restarted : {false, true}) {
    Must(Open());
    Must(FullSync(rdb));
    if (restarted) Must(Open());
    const std::string path = layout.InAof(aof::BaseName(view().base_seq));
    Flip(path, 1000);
    CHECK(ReadBase(rdb.size() - 999).Is(Code::kGone));
    CHECK(lost.back() == io::NameOf(path));
    CHECK_FALSE(store->writer().tip());
  }
}

TEST_CASE_FIXTURE(DamagedStore,
                  "another valid snapshot of the same size does not pass for the base") {
  Start();
  Must(disk.Replace(base_path, FakeRdb("the other snapshot")));
  SUBCASE("running") { CHECK(ReadBase(1).Is(Code::kGone)); }
  SUBCASE("stopped") { Must(Open()); }
  CHECK_FALSE(store->writer().tip());
}

TEST_CASE_FIXTURE(DamagedStore, "a rewrite copies no damage") {
  Start();
  ReceiveIncrs(3);
  const auto rewrite = Must(aof::Rewrite::Begin(*store, kIdA, At(kStart + 21)));
  Must(rewrite->Append(kRdb));
  Flip(kFirstFile);
  CHECK(rewrite->Join().Is(Code::kGone));
  CHECK(lost == Lines{io::NameOf(kFirstFile)});
}

TEST_CASE_FIXTURE(DamagedStore, "the syncer finds damage that nobody reads") {
  options.aof.rotate_bytes = 200;
  for (const std::string_view harm : {"flip", "cut", "delete", "replace"}) {
    for (const size_t which : {0, 1, 2}) {
      Start();
      ReceiveIncrs(10);
      Must(Round());
      const std::string name = aof::FileNames(store->LastHistory().value_or(aof::History()))[which];
      const std::string path = layout.InAof(name);
      CAPTURE(harm);
      CAPTURE(name);
      if (harm == "flip") Flip(path);
      if (harm == "cut") Must(Must(disk.Open(path, io::OpenMode::kUpdate))->Truncate(20));
      if (harm == "delete") Must(disk.Remove(path));
      if (harm == "replace") Must(disk.Replace(path, std::string(File(path).size(), 'x')));
      Must(Round());
      CHECK(std::exchange(lost, {}) == Lines{name});
      CHECK_FALSE(store->writer().tip());
    }
  }
}

TEST_CASE_FIXTURE(DamagedStore, "the ledger, the manifest and the reserve are written again") {
  options.aof.fsync = config::Fsync::kNo;
  Start();
  for (const std::string& path : {layout.ledger(), layout.manifest(), layout.reserve()}) {
    const std::string good = File(path);
    Must(disk.Remove(path));
    Must(Round());
    CHECK((File(path) == good));
    Must(disk.Replace(path, "older"));
    Must(Round());
    CHECK((File(path) == good));
  }
  CHECK(lost.empty());
}

TEST_CASE_FIXTURE(DamagedStore, "a retired file that is not as it was retired is announced") {
  RetireFirstEpoch();
  const aof::RetiredFile file = Must(store->Retired()).back();
  SUBCASE("deleted") { Must(disk.Remove(file.path)); }
  SUBCASE("changed") { Flip(file.path); }
  SUBCASE("deleted while stopped") {
    store.reset();
    Must(disk.Remove(file.path));
    Must(Open());
  }
  SUBCASE("changed while it was read") {
    Flip(file.path);
    Must(store->Discard(file));
  }
  CHECK(Must(store->Retired()).size() == 1);
  CHECK(Must(store->Retired()).size() == 1);
  REQUIRE(lost.size() == 1);
  CHECK(lost[0].ends_with(io::NameOf(kFirstFile)));
}

TEST_CASE_FIXTURE(DamagedStore,
                  "a crash after a discard, a torn tail or half a snapshot is no loss") {
  RetireFirstEpoch();
  for (const auto& file : Must(store->Retired())) Must(store->Discard(file));
  ReceiveIncrs(5);
  Crash(Loss::kTornPowerLoss, 1);
  Must(Open());
  Must(store->writer().BeginBase({kIdA, kStart}));
  Must(store->writer().AppendBase("REDIS"));
  Must(Round());
  Crash(Loss::kKill);
  Must(Open());
  for (const auto& file : Must(store->Retired())) Must(store->Discard(file));
  Must(Round());
  CHECK(Must(disk.List(layout.retired_dir())).empty());
  CHECK(lost.empty());
}

TEST_CASE_FIXTURE(DamagedStore, "an older ledger neither drops nor overwrites newer files") {
  options.has_target = false;
  Start();
  const std::string older = File(layout.ledger());
  const std::string second = FakeRdb("the second snapshot");
  Must(FullSync(second));
  store.reset();
  Must(disk.Replace(layout.ledger(), older));
  Must(Open());
  Must(Open());
  Must(store->writer().BeginBase({kIdA, kStart}));
  Must(Round());
  CHECK(File(layout.InAof(aof::BaseName(2))) == second);
  Must(FullSync(kRdb));
  CHECK(Must(disk.List(layout.aof_dir())).size() == 3);
}

}  // namespace
}  // namespace keyferry::test
