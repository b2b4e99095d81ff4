#include <doctest/doctest.h>

#include <random>

#include "core/keys/held_deadlines.h"
#include "migrate/apply/checkpoint.h"
#include "migrate/apply/journal/data_folder.h"
#include "migrate/apply/journal/doubts.h"
#include "migrate/apply/journal/foreign_keys.h"
#include "migrate/apply/journal/time_index.h"
#include "tests/unit/support/fake_file_system.h"

namespace keyferry::migrate {
namespace {

std::vector<std::string> KeysIn(KeyLog& log) {
  std::vector<std::string> keys;
  std::vector<KeyEntry> entries;
  for (uint64_t position = 0; position < log.size();) {
    const auto next = log.Read(position, entries);
    REQUIRE(next.ok());
    position = *next;
    for (const KeyEntry& entry : entries) keys.push_back(entry.key);
  }
  return keys;
}

TEST_CASE("a key log that is cut anywhere keeps its whole blocks, and can be added to") {
  constexpr uint64_t kBlock = 16 + 21 + 1;
  for (uint64_t size = 0; size <= 2 * kBlock; ++size) {
    test::FakeFileSystem disk;
    REQUIRE(disk.MakeDirs("d").ok());
    KeyLog log(disk, "d/log");
    for (const char* key : {"a", "b"}) {
      log.Append(0, key);
      REQUIRE(log.Flush().ok());
    }
    REQUIRE((*disk.Open("d/log", io::OpenMode::kUpdate))->Truncate(size).ok());
    auto reopened = KeyLog::Reopen(disk, "d/log");
    REQUIRE(reopened.ok());
    const std::string large(100000, 'c');
    reopened->Append(0, large);
    std::vector<std::string> expected = {"a", "b"};
    expected.resize(size / kBlock);
    expected.push_back(large);
    CHECK(KeysIn(*reopened) == expected);
  }
}

TEST_CASE("a last block that a power loss has ended with zeros is dropped") {
  test::FakeFileSystem disk;
  REQUIRE(disk.MakeDirs("d").ok());
  KeyLog log(disk, "d/log");
  log.Append(0, "synced");
  REQUIRE(log.Sync().ok());
  log.Append(0, "unsynced");
  REQUIRE(log.Flush().ok());
  const std::string zeros(100, '\0');
  REQUIRE((*disk.Open("d/log", io::OpenMode::kUpdate))->WriteAt(log.size() - 4, zeros).ok());
  auto reopened = KeyLog::Reopen(disk, "d/log");
  REQUIRE(reopened.ok());
  CHECK(KeysIn(*reopened) == std::vector<std::string>{"synced"});
}

TEST_CASE("a changed byte in a key log is damage") {
  test::FakeFileSystem disk;
  REQUIRE(disk.MakeDirs("d").ok());
  KeyLog log(disk, "d/log");
  log.Append(0, "key");
  REQUIRE(log.Flush().ok());
  REQUIRE((*disk.Open("d/log", io::OpenMode::kUpdate))->WriteAt(log.size() - 1, "x").ok());
  std::vector<KeyEntry> entries;
  CHECK(log.Read(0, entries).status().Is(Code::kDamaged));
}

TEST_CASE("the time index gives each entry once and in time, across restarts") {
  constexpr Millis kAhead{950};
  test::FakeFileSystem disk;
  std::mt19937_64 random(7);
  WallTime now = FromUnixMs(1'800'000'000'000);
  auto index = TimeIndex::Open(disk, "index");
  std::multiset<Deadline> waiting;
  for (int i = 0; i < 500; ++i) {
    const Deadline deadline = now + kAhead + Millis(random() % (uint64_t{1} << (8 + i % 26)));
    REQUIRE(index->Add(deadline, now, 0, "k", 0, deadline).ok());
    waiting.insert(deadline);
  }
  TimeIndex::Run run;
  for (int step = 0; !waiting.empty(); ++step) {
    // The clock leaps over the empty stretches.
    now = std::max(now + Millis(100), *waiting.begin() - std::chrono::seconds(2));
    while (*index->PeekDue(now + kAhead, run)) {
      for (const KeyEntry& entry : run.entries) {
        if (run.early) {
          REQUIRE(index->Add(entry.deadline, now, 0, "k", 0, entry.deadline).ok());
          continue;
        }
        REQUIRE(entry.deadline <= now + kAhead);
        REQUIRE(entry.deadline > now + Millis(700));
        REQUIRE(waiting.contains(entry.deadline));
        waiting.erase(waiting.find(entry.deadline));
      }
      REQUIRE(index->Pop(run).ok());
    }
    REQUIRE_FALSE(index->Reaches(now));
    REQUIRE((waiting.empty() || *waiting.begin() > now));
    if (step % 500 == 0) index = TimeIndex::Open(disk, "index");
  }
  CHECK(index->empty());
  CHECK(disk.used() == 0);
}

TEST_CASE("more doubts than fit in memory are all handed out, after a restart too") {
  constexpr size_t kKeys = 6000;
  const auto key = [](size_t i) { return std::string(1000, 'k') + std::to_string(i); };
  test::FakeFileSystem disk;
  REQUIRE(disk.MakeDirs("d").ok());
  auto doubts = Doubts::Load(disk, "d/doubts");
  REQUIRE(doubts->Flush().ok());
  CHECK_FALSE(doubts->Find(0, "other"));
  for (size_t i = 0; i < kKeys; ++i)
    REQUIRE(doubts->Add(i % 2, key(i), Doubt::kValue, Suspicion::kRefused).ok());
  REQUIRE(doubts->Flush().ok());
  REQUIRE(doubts->Add(0, "estimated", Doubt::kDeadline, Suspicion::kRefused).ok());
  REQUIRE(doubts->Flush().ok());
  SUBCASE("in the same process") {}
  SUBCASE("after a restart") { doubts = Doubts::Load(disk, "d/doubts"); }
  REQUIRE(doubts->Flush().ok());
  REQUIRE(doubts->spilled());
  CHECK_FALSE(doubts->Find(0, "other"));
  CHECK(doubts->Find(0, "estimated") == Doubt::kDeadline);
  for (size_t i = 0; i < kKeys; ++i) REQUIRE(doubts->Find(i % 2, key(i)) == Doubt::kValue);

  std::set<std::string> repaired;
  while (doubts->Flush().ok() && !doubts->empty()) {
    for (const Doubts::Open& open : doubts->Next(500)) {
      repaired.insert(open.key);
      doubts->Resolve(open.db, open.key, Doubt::kValue);
    }
  }
  CHECK(repaired.size() == kKeys + 1);
  CHECK(disk.used() == 0);
}

TEST_CASE("a repair begins where the doubt comes from, and takes a ring as one") {
  using Keys = std::vector<std::string>;
  test::FakeFileSystem disk;
  REQUIRE(disk.MakeDirs("d").ok());
  auto doubts = Doubts::Load(disk, "d/doubts");
  REQUIRE(doubts->Flush().ok());
  for (const char* key : {"a", "b", "c"})
    REQUIRE(doubts->Add(0, key, Doubt::kValue, Suspicion::kRefused).ok());
  doubts->NoteCause(0, "c", "b");
  doubts->NoteCause(0, "b", "a");
  CHECK(doubts->Origin(0, "c") == Keys{"a"});
  doubts->NoteCause(0, "a", "b");
  CHECK(doubts->Origin(0, "c") == Keys{"a", "b"});
  for (const char* key : {"a", "b"}) doubts->Resolve(0, key, Doubt::kValue);
  CHECK(doubts->Origin(0, "c") == Keys{"c"});
}

TEST_CASE("correcting a deadline does not settle a doubt on the value") {
  test::FakeFileSystem disk;
  REQUIRE(disk.MakeDirs("d").ok());
  auto doubts = Doubts::Load(disk, "d/doubts");
  REQUIRE(doubts->Flush().ok());
  REQUIRE(doubts->Add(0, "k", Doubt::kDeadline, Suspicion::kRefused).ok());
  CHECK_FALSE(doubts->any_of_value());
  REQUIRE(doubts->Add(0, "k", Doubt::kValue, Suspicion::kRefused).ok());
  doubts->Resolve(0, "k", Doubt::kDeadline);
  CHECK(doubts->any_of_value());
  doubts->Resolve(0, "k", Doubt::kValue);
  CHECK(doubts->empty());
}

TEST_CASE("a foreign key is known by its database until it is erased") {
  test::FakeFileSystem disk;
  REQUIRE(disk.MakeDirs("d").ok());
  auto keys = ForeignKeys::Create(disk, "d/foreign", 0);
  for (int i = 0; i < 20000; ++i) REQUIRE((*keys)->Insert(1, std::to_string(i)).ok());
  for (int i = 0; i < 20000; i += 2) REQUIRE((*keys)->Erase(1, std::to_string(i)).ok());
  keys = ForeignKeys::Open(disk, "d/foreign");
  for (int i = 0; i < 20000; ++i) REQUIRE(*(*keys)->Contains(1, std::to_string(i)) == (i % 2 == 1));
  CHECK_FALSE(*(*keys)->Contains(0, "1"));
}

TEST_CASE("the folder's record is the old or the new one after a power loss at any write") {
  for (uint64_t writes = 0;; ++writes) {
    test::FakeFileSystem disk;
    REQUIRE(disk.MakeDirs("d").ok());
    DataFolder folder(disk, "d");
    REQUIRE(folder.Update([](FolderRecord& record) { record.id = "old"; }).ok());
    disk.CrashAfter(writes);
    const Status updated = folder.Update([](FolderRecord& record) {
      record.id = "new";
      record.unsettled.set(5);
      record.db_routes[3] = -1;
    });
    disk.Restart(test::FakeFileSystem::Crash::kPowerLoss);
    DataFolder reopened(disk, "d");
    REQUIRE(reopened.Load().ok());
    CHECK((reopened.record() == folder.record() || reopened.record().id == "new"));
    if (updated.ok()) {
      CHECK(reopened.record() == folder.record());
      break;
    }
  }
}

TEST_CASE("a checkpoint keeps its format, and any change to it is noticed") {
  const Checkpoint checkpoint{
      Checkpoint::Phase::kFollowing, Epoch{7}, 1, 2, Offset(3), Offset(4), Offset(5)};
  const std::string line = checkpoint.Encode();
  CHECK(line.starts_with("1 f 7 1 2 3 4 5 "));
  CHECK(*Checkpoint::Decode(line) == checkpoint);
  for (size_t i = 1; i < line.size(); ++i) {
    std::string changed = line;
    changed[i] ^= 0x40;
    CHECK(Checkpoint::Decode(changed).status().Is(Code::kDamaged));
  }
  CHECK(Checkpoint::Decode("").status().Is(Code::kDamaged));
  CHECK(Checkpoint::Decode("2 anything").status().Is(Code::kFailed));
}

TEST_CASE("a held deadline gives back the real one, and a distant one is left alone") {
  const Deadline real = FromUnixMs(1'800'000'000'000);
  CHECK(ToUnixMs(kKeyBias.Hold(real)) == (int64_t{1} << 62) + ToUnixMs(real));
  CHECK(ToUnixMs(kFieldBias.Hold(real)) == (int64_t{1} << 45) + ToUnixMs(real));
  CHECK(kKeyBias.Real(kKeyBias.Hold(real)) == real);
  for (const int64_t distant : {int64_t{1} << 61, int64_t{3} << 61, INT64_MAX}) {
    CHECK_FALSE(kKeyBias.CanHold(FromUnixMs(distant)));
    CHECK(kKeyBias.Real(FromUnixMs(distant)) == FromUnixMs(distant));
  }
}

}  // namespace
}  // namespace keyferry::migrate
