#include "migrate/translate/translator.h"

#include <doctest/doctest.h>
#include <fmt/format.h>

#include "core/base/text.h"

namespace keyferry::migrate {

namespace {

using Lines = std::vector<std::string>;

// Gives the operations, then the doubts, then the names of the effects, all as lines of text.
struct Translation {
  Lines Of(const std::string& line, Db db = 0) {
    const std::vector<std::string_view> words = Split(line, ' ');
    std::string raw;
    resp::AppendCommand(raw, words);
    const aof::Entry entry{.args = words, .raw = raw, .db = db};
    const Selection selection(filters);
    Batch batch(selection, target.cluster);
    SourceCommand command(&scripts);
    command.Read(entry);
    Translator translator(origin, selection, target, scripts, "us");
    const auto effects = translator.Translate(command, now, batch);
    if (!effects.ok()) return {"error: " + effects.status().message()};

    Lines lines;
    for (size_t i = 0; i < batch.commands().size(); ++i) {
      resp::CommandScanner scanner;
      scanner.Next(batch.BytesOf(i));
      const bool relayed = batch.commands()[i].relay != Batch::Relayed::kNothing;
      const std::string text =
          fmt::format("{}{}", relayed ? "relay " : "", fmt::join(scanner.args(), " "));
      if (text != "SELECT 0" && !text.starts_with("SCRIPT")) lines.push_back(text);
    }
    for (const Batch::Note& note : batch.notes()) {
      if (note.kind == Batch::NoteKind::kDoubt)
        lines.push_back("doubt " + std::string(batch.KeyOf(note)));
    }
    if (!batch.sweep_reason.empty()) lines.emplace_back("sweep all");
    static constexpr std::array kNames = {
        "",     "deadline", "moves deadlines", "timed script", "",    "sweep",
        "swap", "library",  "aside",           "unsupported",  "wipe"};
    static_assert(kNames.size() == std::variant_size_v<Effect>);
    for (const Effect& effect : *effects) {
      if (const std::string name = kNames.at(effect.index()); !name.empty()) lines.push_back(name);
    }
    return lines;
  }

  Origin origin = Origin::kStream;
  config::SelectionOptions filters;
  Capabilities target{.version = {7, 0},
                      .product = "Redis 7.0",
                      .rdb_version = 10,
                      .databases = 16,
                      .max_bulk_bytes = 100};
  Circumstances now;
  ScriptCache scripts;
};

TEST_CASE_FIXTURE(Translation,
                  "a deadline is held by the rule, from the stream and from a file alike") {
  now.hold.keys_until = FromUnixMs(5000);
  for (const Origin each : {Origin::kStream, Origin::kFile}) {
    origin = each;
    CHECK(Of("INCR n") == Lines{"INCR n"});
    CHECK(Of("SET k v EXAT 6") == Lines{"SET k v PXAT 6000", "deadline"});
    CHECK(Of("PEXPIREAT k 5000 GT") == Lines{"PEXPIREAT k 4611686018427392904", "deadline"});
    CHECK(Of("PEXPIREAT k 4611686018427392904")[0].find("cannot be told from a held one") !=
          std::string::npos);
    CHECK(Of("MSETEX 2 a 1 b 2 PXAT 7000") ==
          Lines{"SET a 1 PXAT 7000", "SET b 2 PXAT 7000", "deadline", "deadline"});
    CHECK(Of("SET k")[0].find("too few arguments") != std::string::npos);
  }
}

TEST_CASE_FIXTURE(Translation, "keys are filtered one by one, and databases are mapped") {
  filters = {.exclude_keys = {"x*"}, .exclude_dbs = {3}, .db_map = {{1, 5}, {2, 99}}};
  CHECK(Of("MSET a 1 x 2 b 3") == Lines{"SET a 1", "SET b 3"});
  CHECK(Of("MSETNX a 1 b 2") == Lines{"MSET a 1 b 2"});
  CHECK(Of("DEL x").empty());
  CHECK(Of("INCR n", 3).empty());
  CHECK(Of("INCR n", 1) == Lines{"SELECT 5", "INCR n"});
  CHECK(Of("MOVE k 1") == Lines{"MOVE k 5", "moves deadlines"});
  CHECK(Of("INCR n", 2)[0].find("no database 99") != std::string::npos);
}

TEST_CASE_FIXTURE(
    Translation,
    "what the target cannot run is read again for the stream, and refused for a file") {
  target.cluster = true;
  const std::string large = "SET k " + std::string(101, 'v');
  CHECK(Of("SUNIONSTORE a b c") == Lines{"doubt a"});
  CHECK(Of("SORT a STORE b") == Lines{"doubt b"});
  CHECK(Of("RENAME {t}a {t}b") == Lines{"RENAME {t}a {t}b", "moves deadlines"});
  CHECK(Of("DEL a b") == Lines{"DEL a", "DEL b"});
  CHECK(Of("HPERSIST k FIELDS 1 f") == Lines{"doubt k"});
  CHECK(Of(large) == Lines{"doubt k"});
  CHECK(Of("NO.SUCH k") == Lines{"unsupported"});
  origin = Origin::kFile;
  for (const std::string& line : Lines{"RENAME a b", "HPERSIST k FIELDS 1 f", large, "NO.SUCH k"})
    CHECK(Of(line) == Lines{"unsupported"});
  CHECK(Of("SMOVE a b m") == Lines{"SREM a m", "SADD b m"});
}

TEST_CASE_FIXTURE(Translation, "a move across slots is carried by its effect") {
  target.cluster = true;
  CHECK(Of("RENAME a b") == Lines{"relay RENAME a b", "moves deadlines"});
  CHECK(Of("COPY a b") == Lines{"relay COPY a b REPLACE", "moves deadlines"});
  CHECK(Of("LMOVE a b LEFT LEFT") == Lines{"relay LMOVE a b LEFT LEFT"});
  CHECK(Of("SMOVE a b m") == Lines{"SREM a m", "SADD b m"});
  CHECK(Of("COPY a b DB 1") == Lines{"doubt b"});
  now.in_doubt = true;
  CHECK(Of("RPOPLPUSH a b") == Lines{"RPOP a", "doubt b"});
  CHECK(Of("RENAME a b") == Lines{"UNLINK a", "doubt b"});
  CHECK(Of("COPY a b") == Lines{"doubt b"});
}

TEST_CASE_FIXTURE(Translation, "only a key that is built from one left out is read again") {
  filters.exclude_keys = {"x"};
  CHECK(Of("RENAME a x") == Lines{"UNLINK a"});
  CHECK(Of("RENAME x a") == Lines{"doubt a"});
  CHECK(Of("RPOPLPUSH x a") == Lines{"doubt a"});
  CHECK(Of("SMOVE x a m") == Lines{"SADD a m"});
  CHECK(Of("COPY a x").empty());
  CHECK(Of("SUNIONSTORE a x b") == Lines{"doubt a"});
  filters.exclude_types = {"set"};
  CHECK(Of("SMOVE x a m").empty());
}

TEST_CASE_FIXTURE(Translation, "an exact trim loses the LIMIT that only a replica takes") {
  CHECK(Of("XADD s MAXLEN = 5 LIMIT 9 1-1 limit v") == Lines{"XADD s MAXLEN = 5 1-1 limit v"});
  CHECK(Of("XADD s LIMIT 9 MINID = 1-0 1-1 f v") == Lines{"XADD s MINID = 1-0 1-1 f v"});
  CHECK(Of("XTRIM s MAXLEN = 5 LIMIT 9") == Lines{"XTRIM s MAXLEN = 5"});
  for (const char* line : {"XTRIM s MAXLEN ~ 5 LIMIT 9", "XADD s 1-1 limit 5 f v", "XTRIM s LIMIT"})
    CHECK(Of(line) == Lines{line});
}

TEST_CASE_FIXTURE(Translation, "a file's command is halved where a key is left out") {
  origin = Origin::kFile;
  filters.exclude_keys = {"x"};
  CHECK(Of("RENAME a x") == Lines{"UNLINK a"});
  CHECK(Of("LMOVE a x LEFT RIGHT") == Lines{"LPOP a"});
  CHECK(Of("SUNIONSTORE x a").empty());
  CHECK(Of("SUNIONSTORE a x") == Lines{"unsupported"});
}

TEST_CASE_FIXTURE(Translation, "nothing builds on a foreign key, or on another shard's") {
  now.foreign_keys = {{0, "theirs"}};
  CHECK(Of("DEL ours theirs") == Lines{"DEL ours", "doubt theirs"});
  const SlotSet none;
  now.slots = &none;
  CHECK(Of("INCR n") == Lines{"sweep"});
  CHECK(Of("TRIMSLOTS RANGES 1 0 9") == Lines{"sweep"});
}

TEST_CASE_FIXTURE(Translation, "a flush or a swap passes only where all in its reach is ours") {
  now.databases = {0, 2};
  CHECK(Of("FLUSHALL") == Lines{"wipe"});
  CHECK(Of("SWAPDB 0 2") == Lines{"swap"});
  now.owns_databases = true;
  CHECK(Of("FLUSHALL") == Lines{"FLUSHDB ASYNC", "SELECT 2", "FLUSHDB ASYNC"});
  CHECK(Of("SWAPDB 0 2") == Lines{"SWAPDB 0 2", "swap"});
  filters.db_map = {{1, 0}};
  CHECK(Of("FLUSHDB") == Lines{"wipe"});
  now.libraries = {"ours"};
  CHECK(Of("FUNCTION FLUSH") == Lines{"FUNCTION DELETE ours"});
}

TEST_CASE_FIXTURE(Translation, "a script runs unless it may stray on a shared target") {
  const std::string tidy = "EVAL redis.call('incr',KEYS[1]) 1 k";
  const std::string stray = "EVAL redis.call('del',ARGV[1]) 1 k other";
  const std::string random = "EVAL redis.call('set',KEYS[1],math.random()) 1 k";
  CHECK(Of(stray) == Lines{stray});
  CHECK(Of(random) == Lines{random, "doubt k"});
  now.shared = true;
  CHECK(Of(tidy) == Lines{tidy});
  CHECK(Of(stray) == Lines{"doubt k", "sweep all"});
  origin = Origin::kFile;
  CHECK(Of(stray) == Lines{"unsupported"});
}

TEST_CASE_FIXTURE(Translation,
                  "a message is carried by one migration, and never from a file or a Sentinel") {
  CHECK(Of("PUBLISH c m").empty());
  now.carries_messages = true;
  CHECK(Of("PUBLISH c m") == Lines{"PUBLISH c m"});
  CHECK(Of("PUBLISH __sentinel__:hello m").empty());
  origin = Origin::kFile;
  CHECK(Of("PUBLISH c m").empty());
}

}  // namespace

}  // namespace keyferry::migrate
