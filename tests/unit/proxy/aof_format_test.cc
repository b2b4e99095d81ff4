#include "proxy/aof/ledger.h"
#include "proxy/aof/manifest.h"
#include "tests/unit/support/aof_rig.h"

namespace keyferry::test {
namespace {

using Type = aof::ManifestEntry::Type;

TEST_CASE("a manifest is read as Redis reads it") {
  const auto manifest =
      Must(aof::ParseManifest("# a comment\n"
                              "TYPE b colour blue SEQ 2 File \"a \\x41\\n\\\"\"\r\n"
                              "file 'it\\'s' seq 1 type h\n"
                              "file c seq 3 type i startoffset 224 endoffset 532\n"));
  CHECK(manifest == aof::Manifest{{"a A\n\"", 2, Type::kBase},
                                  {"it's", 1, Type::kHistory},
                                  {"c", 3, Type::kIncr, Offset(224), Offset(532)}});
  CHECK(Must(aof::ParseManifest(aof::FormatManifest(manifest))) == manifest);
}

TEST_CASE("a manifest that Redis refuses is refused") {
  const std::string good = "file a seq 1 type i\n";
  for (const std::string& text : std::vector<std::string>{
           "", "\n", good + "\n", "file a seq 1 type i", "file a seq 1\n",
           "file a seq 1 type i x\n", "file a seq 0 type i\n", "file ../a seq 1 type i\n",
           "file a seq 1 type x\n", good + good, "file a seq 1 type b\nfile b seq 2 type b\n",
           "file \"a seq 1 type i\n", "file \"a\"b seq 1 type i\n",
           "file " + std::string(1024, 'a') + " seq 1 type i\n"}) {
    CAPTURE(text);
    CHECK(aof::ParseManifest(text).status().Is(Code::kDamaged));
  }
}

std::string BusyLedger() {
  AofRig rig;
  rig.options.aof.rotate_bytes = 100;
  Must(rig.Open());
  Must(rig.FullSync(FakeRdb("data")));
  Must(rig.store->writer().ChangeId(kIdB));
  Must(rig.Receive(Command({"SETEX", "k", "5", std::string(1 << 20, 'v')})));
  rig.store->SetApplied(rig.At(kStart));
  Must(rig.store->writer().BeginBase({kIdA, kStart, 2, 99}));
  Must(rig.Round());
  return rig.File(rig.layout.ledger());
}

TEST_CASE("a ledger reads back as written, and no changed or missing byte goes unnoticed") {
  const std::string text = BusyLedger();
  CHECK(aof::FormatLedger(Must(aof::ParseLedger(text))) == text);
  for (size_t i = 0; i < text.size(); ++i) {
    std::string changed = text;
    changed[i] ^= 4;
    CHECK_FALSE(aof::ParseLedger(changed).ok());
    CHECK_FALSE(aof::ParseLedger(text.substr(0, i)).ok());
  }
}

TEST_CASE("a ledger whose files leave a hole is refused despite its checksum") {
  aof::Ledger ledger = Must(aof::ParseLedger(BusyLedger()));
  ledger.history->segments.front().end.offset = kStart + 1;
  CHECK(aof::ParseLedger(aof::FormatLedger(ledger)).status().Is(Code::kDamaged));
}

}  // namespace
}  // namespace keyferry::test
