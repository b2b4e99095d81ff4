// Telling a source that was reset from one that may be followed.
#include "proxy/link/source/source_reset.h"

#include "proxy/link/feed.h"
#include "tests/unit/proxy/aof_synced.h"

namespace keyferry::test {
namespace {

link::SourceInfo InfoOf(const std::string& id, int keys, std::string_view more = "") {
  return link::ParseSourceInfo(fmt::format(
      "{}master_replid:{}\nmaster_repl_offset:5000\n# Keyspace\ndb0:keys={},expires=0\n", more, id,
      keys));
}

struct HundredKeys : Synced {
  HundredKeys() {
    Start();
    store->NoteKeyCount(view().epoch, {100, kStart, kIdA});
  }

  Result<bool> Check(const link::SourceInfo& source) {
    link::SourcePosition source_position({}, {});
    link::LinkStatus link_status;
    const link::FeedParts shared{feed_options, *store, source_position, link_status, disk};
    return link::ResetGuard(shared).Check(loop, source);
  }
  uint64_t Keys() {
    return Must(store->CountKeys(loop, store->LastHistory().value_or(aof::History())));
  }
  std::unique_ptr<link::Feed> OpenFeed() {
    store.reset();
    return Must(link::Feed::Open(disk, feed_options));
  }

  net::Loop loop;
  link::FeedOptions feed_options{.dir = options.dir};
};

TEST_CASE_FIXTURE(HundredKeys, "only a new history with under half of the keys is held off") {
  const auto parted = [](int at) {
    return fmt::format("master_replid2:{}\nsecond_repl_offset:{}\n", kIdA, at);
  };
  CHECK(Must(Check(InfoOf(kIdA, 0))));
  CHECK(Must(Check(InfoOf(kIdB, 50))));
  CHECK(Must(Check(InfoOf(kIdB, 0, parted(1001)))));
  CHECK_FALSE(Must(Check(InfoOf(kIdB, 0, "loading:1\n"))));
  CHECK_FALSE(Must(Check(InfoOf(kIdB, 0, "master_link_status:down\n"))));
  CHECK_FALSE(Must(Check(link::ParseSourceInfo(""))));
  SUBCASE("a new history") { CHECK_FALSE(Check(InfoOf(kIdB, 49)).ok()); }
  SUBCASE("an old dump") { CHECK_FALSE(Check(InfoOf(kIdB, 49, parted(900))).ok()); }
  SUBCASE("after ours has ended") {
    store->writer().End(view().epoch);
    CHECK_FALSE(Check(InfoOf(kIdB, 49)).ok());
  }
  Must(Open());
  CHECK_FALSE(Check(InfoOf(kIdB, 1000)).ok());
  CHECK_FALSE(Check(link::ParseSourceInfo("")).ok());
  CHECK(Must(Check(InfoOf(kIdA, 100))));
  CHECK_FALSE(link::HeldReset(*store));
}

TEST_CASE_FIXTURE(HundredKeys, "the stream carries the last count forward") {
  Must(Receive(Command({"DEL", "a", "b"})));
  CHECK(Keys() == 98);
  Must(Receive(Command({"FLUSHALL"})));
  CHECK(Keys() == 0);
  ReceiveIncrs(5);
  CHECK(Keys() == 1);
  std::string stream;
  for (int i = 0; i < 100000; ++i) stream += Command({"INCR", std::to_string(i)});
  Must(Receive(stream));
  CHECK(Keys() > 98000);
  CHECK(Keys() < 102000);
}

TEST_CASE_FIXTURE(HundredKeys, "files that were dropped uncounted do not pass for no keys") {
  Must(Receive(Command({"DEL", "a"})));
  aof::History history = store->LastHistory().value_or(aof::History());
  history.count.reset();
  history.base.dropped = true;
  history.base.seq += 1;
  SUBCASE("the base") { history.base.bytes = 1 << 20; }
  SUBCASE("the start of the stream") { history.base.offset = Offset(1); }
  CHECK(Must(store->CountKeys(loop, history)) == 1);
}

TEST_CASE_FIXTURE(HundredKeys, "a hold shows in status until it is accepted, which is durable") {
  CHECK_FALSE(Check(InfoOf(kIdB, 3)).ok());
  auto feed = OpenFeed();
  const link::FeedStatus held = feed->status();
  CHECK(held.reset.value_or(link::SourceReset()).held_keys == 100);
  CHECK(held.reset.value_or(link::SourceReset()).source_keys == 3);
  CHECK(held.phase == link::FeedStatus::Phase::kConnecting);
  CHECK(held.obstacle.Is(Code::kRetry));
  CHECK(feed->ReadSourceOffset(loop, Millis(1)).status().message() == held.obstacle.message());
  CHECK(feed->Resolve(loop, feed->NewProbe(), "").status().message() == held.obstacle.message());

  Must(feed->AcceptReset());
  CHECK_FALSE(feed->status().reset);
  CHECK(feed->AcceptReset().Is(Code::kFailed));
  disk.CrashAfter(0);
  feed.reset();
  disk.Restart(Loss::kPowerLoss);
  Must(Open());
  CHECK(Must(Check(InfoOf(kIdB, 3))));

  // It covers one snapshot, and not the next reset.
  Must(FullSync(kRdb));
  store->NoteKeyCount(view().epoch, {3, kStart, kIdA});
  CHECK_FALSE(Check(InfoOf(kIdB, 0)).ok());
}

}  // namespace
}  // namespace keyferry::test
