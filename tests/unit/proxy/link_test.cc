// The link's machines, which have no socket and no clock.
#include <nlohmann/json.hpp>

#include "core/base/text.h"
#include "core/io/file_system.h"
#include "core/rdb/reader.h"
#include "proxy/link/psync/handshake.h"
#include "proxy/link/psync/snapshot_decoder.h"
#include "proxy/link/source/source_position.h"
#include "tests/unit/support/aof_rig.h"

namespace keyferry::test {
namespace {

using Kind = link::SyncAnswer::Kind;
using std::chrono::seconds;

const std::string kGreeted = "+PONG\r\n+OK\r\n+OK\r\n+OK\r\n";
const std::string kNoPsync = "-ERR unknown command 'PSYNC'\r\n";

std::string Bulk(std::string_view text) { return fmt::format("${}\r\n{}\r\n", text.size(), text); }

// All three machines in a row, given `step` bytes at a time.
struct Played {
  Played(
      std::string_view bytes, size_t step, link::SyncRequest request = {"PSYNC", 7},
      std::function<WallTime(Offset)> time_at = [](Offset) { return kSourceTime; })
      : handshake(std::move(request)), rewriter(std::move(time_at)) {
    for (size_t at = 0; at < bytes.size() && status.ok(); at += step) {
      input += bytes.substr(at, step);
      status = Take();
    }
    sent = handshake.TakeOutput();
  }

  Status Take() {
    KF_ASSIGN(const size_t used, handshake.Feed(input));
    input.erase(0, used);
    if (!handshake.done()) return {};
    while (handshake.answer().kind != Kind::kContinue && !decoder.done()) {
      KF_ASSIGN(const auto step, decoder.Feed(input));
      if (step.used == 0) return {};
      rdb += step.rdb;
      input.erase(0, step.used);
    }
    const link::RewrittenStream& rewritten = rewriter.Feed(input, state);
    for (const auto& part : rewritten.parts) {
      file += part.piece.bytes;
      state = part.after;
    }
    for (const link::Marker& marker : rewritten.markers) markers.push_back(marker);
    ack_request = std::max(ack_request, rewritten.ack_request);
    input.erase(0, rewritten.parts[0].used + rewritten.parts[1].used);
    return rewritten.problem;
  }

  link::Handshake handshake;
  link::SnapshotDecoder decoder;
  link::StreamRewriter rewriter;
  Status status;
  std::string input, sent, rdb, file;
  link::StreamPlace state;  // Counts from 0.
  std::vector<link::Marker> markers;
  std::optional<Offset> ack_request;
};

// The outcome must not depend on how the bytes are cut up.
Played Play(const std::string& bytes, const link::SyncRequest& request = {"PSYNC", 7}) {
  Played whole(bytes, bytes.size(), request);
  const Played single(bytes, 1, request);
  CHECK(whole.status.code() == single.status.code());
  CHECK(whole.sent == single.sent);
  CHECK(whole.file == single.file);
  if (whole.status.ok()) CHECK(whole.rdb == single.rdb);
  return whole;
}

Played PlayStream(const std::string& stream) {
  return Play(kGreeted + "+CONTINUE\r\n" + stream, {"PSYNC", 7, kIdA, Offset(0)});
}

TEST_CASE("the handshake asks for the byte after the last, under the name it was given") {
  const Played played =
      Play(kGreeted + Bulk("") + "\n\n+CONTINUE " + kIdB + "\r\n", {"xpsync", 7, kIdA, kStart});
  CHECK(played.sent == Command({"PING"}) + Command({"REPLCONF", "listening-port", "7"}) +
                           Command({"REPLCONF", "capa", "eof"}) +
                           Command({"REPLCONF", "capa", "psync2"}) + Command({"INFO"}) +
                           Command({"xpsync", kIdA, "1001"}));
  CHECK(played.handshake.answer().id == kIdB);
}

TEST_CASE("a renamed PSYNC that acts as SYNC is taken as one") {
  const Played played = Play(kGreeted + Bulk("master_repl_offset:42") + "\n$", {"xpsync"});
  CHECK(played.handshake.done());
  CHECK(played.handshake.answer().kind == Kind::kSync);
  CHECK(played.handshake.answer().offset == Offset(42));
}

TEST_CASE("a source with field deadlines is asked for a format that holds them") {
  const auto sent = [](std::string_view info) {
    return Play("+PONG\r\n+OK\r\n" + Bulk(info) + "+OK\r\n+OK\r\n",
                {.psync_command = "PSYNC", .choose_format = true})
        .sent;
  };
  const std::string survey =
      Command({"PING"}) + Command({"REPLCONF", "listening-port", "0"}) + Command({"INFO"});
  const std::string eof = Command({"REPLCONF", "capa", "eof"});
  const std::string psync2 = Command({"REPLCONF", "capa", "psync2"});
  const std::string plain = "db0:keys=1,keys_with_volatile_items=0\r\n";
  const std::string timed = plain + "db5:keys=1,keys_with_volatile_items=1\r\n";
  CHECK(sent(plain).starts_with(survey + eof + psync2));
  CHECK(sent(timed) == survey + Command({"REPLCONF", "version", "9.0.0"}) + eof + psync2);
  CHECK(sent("cluster_enabled:1\r\n" + timed).starts_with(survey + psync2));
}

TEST_CASE("a temporary answer never leads to SYNC") {
  for (const std::string answer :
       {"-LOADING Redis is loading the dataset in memory", "-NOMASTERLINK Can't SYNC",
        "-ERR Can't SYNC while not connected with my master", "-MASTERDOWN ReplicaLink is down",
        "-BUSY Redis is busy running a script", "-ERR BGSAVE failed, replication can't continue"}) {
    const Played played = Play(kGreeted + answer + "\r\n");
    CHECK(played.status.Is(Code::kRetry));
    CHECK(played.sent.ends_with(Command({"PSYNC", "?", "-1"})));
  }
  CHECK(Play("+PONG\r\n-LOADING still\r\n").status.Is(Code::kRetry));
}

TEST_CASE("SYNC follows where PSYNC is unknown or forbidden, and acknowledges except to 2.6") {
  const std::string info = Bulk("redis_version:3.2.13\r\nrun_id:x\r\nmaster_repl_offset:42\r\n");
  const Played modern = Play(kGreeted + kNoPsync + info + "\n$");
  CHECK(modern.sent.ends_with(Command({"INFO"}) + Command({"SYNC"})));
  CHECK(modern.handshake.answer().offset == Offset(42));
  CHECK(modern.handshake.answer().takes_acks);

  const std::string denied = "-NOPERM this user has no permissions\r\n";
  CHECK(
      Play(denied + "+OK\r\n+OK\r\n+OK\r\n" + denied + denied + "$").handshake.answer().takes_acks);
  const std::string old = "+PONG\r\n+OK\r\n-ERR Unrecognized\r\n-ERR Unrecognized\r\n" + kNoPsync;
  CHECK_FALSE(Play(old + Bulk("redis_version:2.6.17\r\n") + "$").handshake.answer().takes_acks);
  CHECK_FALSE(Play(old + "-ERR unknown command\r\n$").handshake.answer().takes_acks);

  const Status neither = Play(kGreeted + kNoPsync + info + denied).status;
  CHECK(neither.Is(Code::kFailed));
  CHECK(neither.message().starts_with("the server allows neither PSYNC"));
}

TEST_CASE("what no source sends is an error, and a missing password is final") {
  CHECK(Play("-NOAUTH Authentication required.\r\n").status.Is(Code::kFailed));
  CHECK(Play("-ERR operation not permitted\r\n").status.Is(Code::kFailed));
  const std::string full = kGreeted + "+FULLRESYNC " + kIdA + " 0\r\n";
  std::string flipped = FakeRdb("body");
  flipped[10] ^= 1;
  const std::vector<std::string> answers = {
      "HTTP/1.1 400 Bad Request\r\n",
      "+" + std::string(5000, 'x'),
      kGreeted + "+CONTINUE\r\n",
      kGreeted + "+FULLRESYNC short 0\r\n",
      kGreeted + "+FULLRESYNC " + kIdA + " -5\r\n",
      kGreeted + "+FULLRESYNC " + kIdA + " 9223372036854775807\r\n",
      full + "$-1\r\n",
      full + "$0\r\n",
      full + "$EOF:short\r\n",
      full + "$EOF:" + kIdB + "\r\n" + kIdB,
      full + "$12\r\nnot an rdb!!",
      full + "$22\r\n" + flipped,
      full + "$EOF:" + kIdB + "\r\n" + flipped + kIdB};
  for (const std::string& bytes : answers) {
    CAPTURE(bytes);
    CHECK(Play(bytes).status.Is(Code::kDamaged));
  }
  CHECK(Play(full + "$18\r\nREDIS0009\xff" + std::string(8, '\0')).decoder.done());
}

TEST_CASE("the commands before damage in the stream are kept") {
  for (const std::string bad : {"-ERR reply\r\n", "#note\r\n", "*1\r\n$x", "select x\r\n"}) {
    const Played played = PlayStream(Command({"PING"}) + bad);
    CHECK(played.status.message().starts_with("the stream is damaged at offset 14"));
    CHECK(played.file == Command({"PING"}));
  }
}

TEST_CASE("requests for an ACK and our markers are spotted") {
  const std::string getack = Command({"REPLCONF", "GETACK", "*"});
  const std::string stream = getack + Command({"PUBLISH", "news", "x"}) + Command({"MULTI"}) +
                             Command({"publish", "__keyferry__", "t"}) + Command({"EXEC"});
  const std::string bytes = kGreeted + "+CONTINUE\r\n" + stream + Command({"PING"});
  for (const size_t step : {1, 1000}) {
    const Played played(bytes, step, {"PSYNC", 7, kIdA});
    CHECK(played.ack_request == Offset(std::ssize(getack)));
    REQUIRE(played.markers.size() == 1);
    CHECK(played.markers[0].token == "t");
    CHECK(played.markers[0].end == Offset(std::ssize(stream)));
  }
}

std::string FromWords(std::string_view words) {
  std::string bytes;
  resp::AppendCommand(bytes, Split(words, ' '));
  return bytes;
}

TEST_CASE("relative expiries become absolute") {
  const std::vector<std::pair<std::string, std::string>> cases = {
      {"Expire k 10", "PEXPIREAT k 1700000010000"},
      {"EXPIRE k +10 GT", "PEXPIREAT k 1700000010000 GT"},
      {"pexpire k -5", "PEXPIREAT k 1699999999995"},
      {"EXPIRE k 9223372036854775807", "PEXPIREAT k 9223372036854775807"},
      {"EXPIRE k -9223372036854775808", "PEXPIREAT k 1"},
      {"setex k 2 v", "SET k v PXAT 1700000002000"},
      {"PSETEX k 2 v", "SET k v PXAT 1700000000002"},
      {"set ex px nx px 7", "set ex px nx PXAT 1700000000007"},
      {"SET k v PX 1 EX 1 XX", "SET k v XX PXAT 1700000001000"},
      {"restore k 3 absttl REPLACE", "restore k 1700000000003 absttl REPLACE ABSTTL"},
      {"RESTORE-ASKING k 3 p", "RESTORE-ASKING k 1700000000003 p ABSTTL"}};
  for (const auto& [from, to] : cases) {
    const std::string sent = FromWords(from);
    const Played played = PlayStream(sent);
    CHECK(played.file == fmt::format("#sent:{} estimated\r\n{}", sent.size(), FromWords(to)));
    CHECK(played.state.offset == Offset(std::ssize(sent)));
  }
  for (const char* words : {"EXPIREAT k 5", "PEXPIREAT k 5", "SET k v PXAT 5", "SET k v KEEPTTL",
                            "SET k ex 5", "SET k v EX", "RESTORE k 0 p", "RESTORE k 5 p absTTL",
                            "SETEX k 0 v", "EXPIRE k x", "EXPIRE"}) {
    CHECK(PlayStream(FromWords(words)).file == FromWords(words));
  }
}

void CheckWholeRdb(const std::string& bytes) {
  io::MemorySource source(bytes);
  rdb::Reader reader(source);
  while (Must(reader.Next())->type != rdb::Record::Type::kEnd) {
  }
  CHECK(reader.position() == bytes.size());
}

// The last absolute deadline that `file` gives each key.
std::map<std::string, int64_t> DeadlinesIn(std::string_view file) {
  std::map<std::string, int64_t> deadlines;
  resp::CommandScanner scanner;
  for (; scanner.Next(file) == resp::Scan::kDone; file.remove_prefix(scanner.raw().size())) {
    const resp::Args args = scanner.args();
    REQUIRE(scanner.form() != resp::CommandScanner::Form::kInline);
    if (args[0] == "PEXPIREAT" || args.back() == "ABSTTL") {
      deadlines[std::string(args[1])] = *ParseInt(args[2]);
    } else if (args.size() > 4 && args[args.size() - 2] == "PXAT") {
      deadlines[std::string(args[1])] = *ParseInt(args.back());
    }
  }
  CHECK(file.empty());
  return deadlines;
}

TEST_CASE("recorded links give their snapshot, their offsets and the source's deadlines") {
  io::FileSystem& files = io::RealFileSystem();
  const std::string folder = KEYFERRY_SOURCE_DIR "/tests/fixtures/replication/";
  int recordings = 0;
  for (const io::DirEntry& entry : Must(files.List(folder))) {
    if (!entry.name.ends_with(".bin")) continue;
    CAPTURE(entry.name);
    ++recordings;
    const std::string path = folder + entry.name.substr(0, entry.name.size() - 4);
    const auto facts = nlohmann::json::parse(Must(files.ReadWhole(path + ".json", 1 << 20)));
    const std::string recorded = Must(files.ReadWhole(path + ".bin", 1 << 20));
    std::string bytes = kGreeted;
    if (path.ends_with("-sync")) bytes.append(kNoPsync).append(Bulk(""));
    bytes += recorded;
    const Played first = Play(bytes);
    Must(first.status);
    CheckWholeRdb(first.rdb);
    const int64_t stream_bytes = first.state.offset.value();
    if (const auto& start = first.handshake.answer().offset ? first.handshake.answer().offset
                                                            : first.decoder.head().offset) {
      CHECK(start->value() + stream_bytes == facts["clock"].back()["offset"].get<int64_t>());
    }

    link::OffsetTimeline timeline;
    for (const auto& tick : facts["clock"]) {
      const int64_t offset =
          tick["file_bytes"].get<int64_t>() - std::ssize(recorded) + stream_bytes;
      timeline.Add(Offset(offset), FromUnixMs(tick["source_ms"]), {});
    }
    const auto time_at = [&](Offset offset) { return *timeline.TimeBy(offset); };
    const auto deadlines = DeadlinesIn(Played(bytes, 1, {"PSYNC"}, time_at).file);
    int compared = 0;
    for (const auto& key : facts["keys"]) {
      const auto found = deadlines.find(key["key"]);
      const int64_t real = key["deadline_ms"];
      if (found == deadlines.end() || real < 0) continue;
      CAPTURE(found->first);
      CHECK((found->second >= real && found->second <= real + 25));
      ++compared;
    }
    CHECK(compared >= 8);
  }
  CHECK(recordings == 10);
}

TEST_CASE("a slow reply does not spoil the estimate of the source's clock, but a step moves it") {
  const SteadyTime start = SteadyTime() + seconds(100);
  link::SourceClock clock;
  CHECK_FALSE(clock.At(start));
  clock.Observe(seconds(5000), start, start + Millis(2));
  clock.Observe(seconds(5001), start + seconds(1), start + Millis(1900));
  CHECK(clock.At(start + Millis(2001)) == FromUnixMs(5002000));
  clock.Observe(seconds(10), start + seconds(3), start + seconds(3));
  CHECK(clock.At(start + seconds(4)) == FromUnixMs(11000));
}

TEST_CASE("the timeline is bounded, exact for minutes, and never early") {
  constexpr int64_t kSamples = 3 * link::OffsetTimeline::kMaxSamples;
  link::OffsetTimeline timeline;
  for (int64_t i = 0; i <= kSamples; ++i) {
    timeline.Add(Offset(i * 100), FromUnixMs(i * 10), SteadyTime() + Millis(i * 10));
  }
  CHECK(timeline.size() <= link::OffsetTimeline::kMaxSamples);
  CHECK(timeline.TimeBy(Offset((kSamples - 30000) * 100 - 1)) ==
        FromUnixMs((kSamples - 30000) * 10));
  CHECK(timeline.TimeBy(Offset(150)) >= FromUnixMs(20));
  CHECK_FALSE(timeline.TimeBy(Offset(kSamples * 100 + 1)));
  const SteadyTime now = SteadyTime() + Millis(kSamples * 10 + 5);
  CHECK(timeline.Age(Offset(kSamples * 100), now) == Millis(0));
  CHECK(timeline.Age(Offset(kSamples * 100 - 101), now) == Millis(15));
  CHECK_FALSE(timeline.Age(Offset(-1), now));
}

TEST_CASE("an offset counts only if it is of the AOF's history") {
  const Epoch epoch{7};
  link::SourcePosition source_position({epoch, {kIdA, kIdB, Offset(50)}}, {});
  const auto translate = [&](const std::string& info) {
    return source_position.Translate(link::PositionOf(resp::Info(info)));
  };
  const auto at = [](int offset) { return fmt::format("\nmaster_repl_offset:{}\n", offset); };
  const std::string promoted = "master_replid:new\nsecond_repl_offset:101\nmaster_replid2:" + kIdA;
  CHECK(Must(translate("master_replid:" + kIdA + at(90))) == StreamPoint{epoch, Offset(90)});
  CHECK(translate("run_id:" + kIdA + at(90)).ok());
  CHECK(translate("master_replid:" + kIdB + at(50)).ok());
  for (const std::string& info :
       {promoted + at(100), promoted + at(101), "master_replid:" + kIdB + at(51),
        "run_id:other" + at(1), std::string()}) {
    CHECK(translate(info).status().Is(Code::kRetry));
  }
  source_position.SetLineage({epoch, {"new", kIdA, Offset(100)}});
  CHECK(translate(promoted + at(100)).ok());
  source_position.SetLineage({epoch, {kIdA}, link::Lineage::Offsets::kUnaligned});
  CHECK_FALSE(translate("run_id:" + kIdA + at(90)).ok());
  source_position.Align(epoch, 30);
  CHECK(Must(translate("run_id:" + kIdA + at(90))).offset == Offset(60));
}

}  // namespace
}  // namespace keyferry::test
