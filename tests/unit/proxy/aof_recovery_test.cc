// What a store makes of the folder that it finds.
#include "proxy/aof/manifest.h"
#include "tests/unit/proxy/aof_synced.h"

namespace keyferry::test {
namespace {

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
    Must(disk.Replace(layout.ledger(), ledger.replace(ledger.find('2'), 1, "3")));
    reason = "format 3, newer than format 2";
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

}  // namespace
}  // namespace keyferry::test
