#include <doctest/doctest.h>

#include "proxy/link/scan/changes.h"
#include "proxy/link/scan/rounds.h"
#include "proxy/link/scan/scanned_server.h"
#include "proxy/link/scan/subscriber.h"

namespace keyferry::scan {
namespace {

constexpr size_t kRoomForTwo = 2 * (KeySet::kBytesPerName + 1);

TEST_CASE("a notification gives its database and its key, whatever the key holds") {
  for (const auto& change : {ParseNotification("__keyevent@12__:set", "a__:b"),
                             ParseNotification("__keyspace@12__:a__:b", "set")}) {
    const Notification found = change.value_or(Notification());
    CHECK(found.db == 12);
    CHECK(found.key == "a__:b");
  }
  CHECK(ParseNotification("__keyevent@0__:set", "keymiss"));
  CHECK(ParseNotification("__keyspace@0__:", "set"));
  CHECK_FALSE(ParseNotification("__keyevent@0__:keymiss", "k"));
  CHECK_FALSE(ParseNotification("__keyspace@0__:k", "keymiss"));
  CHECK_FALSE(ParseNotification("__keyevent@x__:set", "k"));
  CHECK_FALSE(ParseNotification("__keyevent@0", "k"));
  CHECK_FALSE(ParseNotification("news", "k"));
}

TEST_CASE("the cure keeps the flags that the source has") {
  CHECK(*PatternFor("AKE") == "__keyevent@*__:*");
  CHECK(*PatternFor("AK") == "__keyspace@*__:*");
  CHECK(PatternFor("").status().message().find("events AE`") != std::string::npos);
  CHECK(PatternFor("xK").status().message().find("events xKA`") != std::string::npos);
}

TEST_CASE("changes that find no room are a gap, and repeated ones take none") {
  Changes changes(kRoomForTwo);
  for (const char* key : {"a", "b", "a", "b"}) changes.Mark(0, key);
  CHECK(changes.Take()->keys().at(0).size() == 2);
  CHECK(changes.empty());
  for (const Db db : {0, 1, 2}) changes.Mark(db, "a");
  CHECK(changes.Take().status().Is(Code::kRetry));
  CHECK(changes.Check().Is(Code::kRetry));
  changes.Clear();
  CHECK(changes.Check().ok());
}

TEST_CASE("a recording has the keys that changed during it, or is lost whole") {
  Changes changes(Changes::kMaxBytes, kRoomForTwo);
  changes.Mark(0, "before");
  const uint64_t first = changes.Record();
  changes.Mark(0, "a");
  CHECK(changes.Record() == first);
  CHECK(changes.Take().ok());
  CHECK(changes.EndRecording(first).value_or(KeySet(0)).keys() == KeySet::ByDb{{0, {"a"}}});
  CHECK_FALSE(changes.EndRecording(first));

  const uint64_t second = changes.Record();
  for (const char* key : {"a", "b", "c"}) changes.Mark(0, key);
  CHECK_FALSE(changes.EndRecording(second));
}

TEST_CASE("the lag of an offset runs from the start of the last round that it covers") {
  using std::chrono::hours;
  Rounds rounds;
  CHECK_FALSE(rounds.AgeOf(Offset()));
  rounds.Finish({}, SteadyNow() - hours(3), {Epoch{1}, Offset(0)}, std::nullopt);
  rounds.Finish({}, SteadyNow() - hours(2), {Epoch{1}, Offset(100)}, std::nullopt);
  rounds.Finish({}, SteadyNow() - hours(1), {Epoch{1}, Offset(100)}, std::nullopt);
  const auto age = [&](int offset) {
    return std::chrono::floor<hours>(rounds.AgeOf(Offset(offset)).value_or(Millis(0))).count();
  };
  CHECK(age(99) == 3);
  CHECK(age(100) == 1);
  rounds.Clear();
  CHECK_FALSE(rounds.end());
}

}  // namespace
}  // namespace keyferry::scan
