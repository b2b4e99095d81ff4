#include <doctest/doctest.h>

#include <functional>

#include "config/address_list.h"
#include "migrate/lag/judge.h"
#include "migrate/lag/replica_memory.h"
#include "tests/unit/support/fake_clock.h"

namespace keyferry::lag {
namespace {

using namespace std::chrono_literals;

constexpr SteadyTime kSurveyStart{1h};

std::string Listing(std::string_view text) {
  const auto addresses = config::ParseAddressList(text);
  if (!addresses.ok()) return addresses.problem().text;
  std::string all;
  for (const config::Address& each : *addresses) {
    all += each.ToString() + (each.login.password.empty() ? "" : "=" + each.login.password) + " ";
  }
  return all;
}

TEST_CASE("address lists are read as people keep them") {
  for (const char* text :
       {"a:1\nb:2", "# all\n\n a:1 , b:2, # both\n", "a:1;b:2#x", "a:1\tb:2", "\"a:1\",'b:2'",
        "- a:1\n- b:2\n", "Host,Port\na,1\nb,2\n,\n", "a 1\nb 2",
        "name;Port;IP\n\"x;y\";1;a\n;2;b\n", "address\na:1,b:2", "```\na:1\nb:2\n```",
        "a:1\u00a0\n\ufeffb:2", "redis://a:1,redis://b:2",
        "Our masters, May 2026\n\nname,host,port\n\"two\nlines\",a,1.0\nx,b,2.0\n", "a 1.0\nb 2.0",
        "a:1\nhost,port\nb,2"}) {
    CHECK_MESSAGE(Listing(text) == "a:1 b:2 ", text);
  }
  CHECK(Listing("[::1]:1,::1 2") == "[::1]:1 [::1]:2 ");
  CHECK(Listing("redis://a:1,redis://:p,#;@b:2,c:3") == "a:1 b:2=p,#; c:3 ");
  CHECK(Listing("redis+sentinel://a:1,b:2/main,c:3") == "redis+sentinel://a:1,b:2/main c:3 ");
}

TEST_CASE("a bad entry is located but not quoted") {
  CHECK(Listing("a:1\nb:2 secret\n") == "line 2: entry 2: the port is missing; write HOST:PORT");
  CHECK(Listing("a:1\nb:70000\n") == "line 2: the port is not a number from 1 to 65535");
  CHECK(
      Listing("host,port\na,1,b,2\n") ==
      "line 2: more columns than the header has; put quotes round a cell that holds the separator");
  CHECK(Listing("master,1\nb,2\n") == "master:1 b:2 ");
  CHECK(Listing("redis+sentinel://a:1").starts_with("a Sentinel address ends in"));
}

TEST_CASE("a replica that is gone stays a problem, until it turns up or is forgotten") {
  const test::FakeClock clock;
  ReplicaMemory memory(60s);
  const auto stalled = [&](std::vector<MasterReport> masters) {
    memory.Complete(masters);
    return FleetReport{.masters = masters}.Count(Verdict::kStalled);
  };
  const ReplicaReport named{.address = "r:1", .verdict = Verdict::kOk};
  const ReplicaReport portless{.address = "r:0", .verdict = Verdict::kOk};
  CHECK(stalled({{.address = "m:1", .replicas = {named, portless, portless}}}) == 0);
  CHECK(stalled({{.address = "m:1", .replicas = {portless}}}) == 2);
  CHECK(stalled({{.address = "m:1", .replicas = {portless}},
                 {.address = "m:2", .replicas = {named}}}) == 1);
  SkipTime(61s);
  CHECK(stalled({{.address = "m:1", .replicas = {portless}}}) == 0);
}

TEST_CASE("a timeline measures what it saw, and only extends a steady rate") {
  MasterTimeline timeline;
  timeline.Record(kSurveyStart, Offset(10000));
  timeline.Record(kSurveyStart + 100ms, Offset(10100));
  CHECK(timeline.AgeOf(Offset(5000), kSurveyStart + 1s).basis == Basis::kAtLeast);
  CHECK(timeline.AgeOf(Offset(5000), kSurveyStart + 1s).time == 1s);
  for (int i = 2; i <= 10; ++i) timeline.Record(kSurveyStart + i * 100ms, Offset(10000 + i * 100));
  CHECK(timeline.AgeOf(Offset(5000), kSurveyStart + 1s).basis == Basis::kEstimated);
  CHECK(timeline.AgeOf(Offset(5000), kSurveyStart + 1s).time == 6s);
  CHECK(timeline.AgeOf(Offset(10250), kSurveyStart + 1s).basis == Basis::kMeasured);
  CHECK(timeline.AgeOf(Offset(10250), kSurveyStart + 1s).time == 700ms);
  CHECK(timeline.AgeOf(Offset(11000), kSurveyStart + 1s).time == 0ms);
  for (int i = 11; i <= 9000; ++i)
    timeline.Record(kSurveyStart + i * 100ms, Offset(10000 + i * 100));
  CHECK(timeline.AgeOf(Offset(110000), kSurveyStart + 900s).time > 790s);
  timeline.Follow("another master");
  CHECK(timeline.SeenBeyond(Offset(0), kSurveyStart + 900s) == 0ms);
}

TEST_CASE("links are paired with replicas by address, acknowledgement and age") {
  std::vector<Listed> replicas =
      ListReplicas(resp::Info("slave0:ip=10.0.0.2,port=2,state=online,offset=9,lag=0\r\n"
                              "slave1:ip=10.0.0.2,port=1,state=online,offset=0,lag=38392\r\n"
                              "slave2:10.0.0.1,3,online\r\nslave3:10.0.0.1,4,online\r\n"));
  AttachLinks(
      "id=9 addr=10.0.0.1:14 flags=S cmd=sync\n"
      "id=8 addr=10.0.0.1:13 flags=S cmd=sync\naddr=10.0.0.2:10 flags=N cmd=get\n"
      "addr=10.0.0.2:11 flags=S cmd=sync\naddr=10.0.0.2:12 flags=S cmd=replconf\n",
      replicas);
  REQUIRE(replicas.size() == 4);
  for (const Listed& replica : replicas) {
    CHECK(replica.link.value_or(ListedLink{}).from.port == replica.address.port + 10);
  }
}

// A silent replica on another machine, looked at each 100 ms for two seconds.
ReplicaReport JudgeSilent(int64_t bytes_per_look, const std::optional<ListedLink>& link,
                          const std::function<int64_t(int64_t)>& own_offset = {}) {
  LagEvidence evidence;
  MasterTimeline timeline;
  for (int64_t i = 0; i <= 20; ++i) {
    const SteadyTime time = kSurveyStart + i * 100ms;
    const Offset master(1'000'000 + i * bytes_per_look);
    timeline.Record(time, master);
    evidence.sightings.push_back({time, master, {{"r", 1}, "online", Offset(0), 38392, link}});
    if (!own_offset) continue;
    evidence.testimony.answered = evidence.testimony.link_up = true;
    evidence.testimony.progress.push_back({time, master, own_offset(i * bytes_per_look)});
  }
  return Judge(evidence, timeline, {}).report;
}

TEST_CASE("a drained link alone proves health only beyond what the kernel can buffer") {
  const ListedLink drained{.last_command = "sync", .buffered_bytes = 20504};
  const ReplicaReport light = JudgeSilent(1000, drained);
  CHECK(light.verdict == Verdict::kUnknown);
  CHECK(light.acks == false);
  CHECK(!light.lag_bytes);
  CHECK(!light.lag);
  CHECK(JudgeSilent(1 << 20, drained).verdict == Verdict::kOk);
  CHECK(JudgeSilent(1 << 20, std::nullopt).verdict == Verdict::kUnknown);
}

TEST_CASE("a blocked link is stalled once nothing moves on it") {
  ListedLink blocked{.last_command = "sync", .blocked = true, .buffered_bytes = 500'000};
  CHECK(JudgeSilent(1000, blocked).verdict == Verdict::kBehind);
  blocked.idle_seconds = 30;
  CHECK(JudgeSilent(1000, blocked).verdict == Verdict::kStalled);
  CHECK(JudgeSilent(0, blocked).lag_bytes == 500'000);
}

TEST_CASE("only changes in a silent replica's own offset count") {
  const auto verdict = [](const std::function<int64_t(int64_t)>& own) {
    return JudgeSilent(1000, ListedLink{.last_command = "sync"}, own).verdict;
  };
  CHECK(verdict([](int64_t written) { return written + 7; }) == Verdict::kOk);
  CHECK(verdict([](int64_t written) { return written / 2; }) == Verdict::kBehind);
  CHECK(verdict([](int64_t) { return 7; }) == Verdict::kStalled);
}

}  // namespace
}  // namespace keyferry::lag
