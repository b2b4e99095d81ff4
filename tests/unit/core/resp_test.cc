#include <doctest/doctest.h>

#include "core/base/text.h"
#include "core/resp/command.h"
#include "core/resp/command_table.h"

namespace keyferry::resp {
namespace {

using Words = std::vector<std::string>;

// Each call sees a fresh copy, as when a buffer has moved.
std::vector<Words> ScanAll(std::string_view input, size_t step) {
  CommandScanner scanner;
  std::vector<Words> commands;
  size_t start = 0;
  for (size_t end = 0; end < input.size();) {
    end = std::min(end + step, input.size());
    for (std::string copy(input.substr(start, end - start)); scanner.Next(copy) == Scan::kDone;) {
      commands.emplace_back(scanner.args().begin(), scanner.args().end());
      start += scanner.raw().size();
      copy = input.substr(start, end - start);
    }
  }
  return commands;
}

Words KeysOf(std::string_view line) {
  std::vector<std::string_view> keys;
  GuessKeys(Split(line, ' '), keys);
  return {keys.begin(), keys.end()};
}

TEST_CASE("commands are found alike, whole or a byte at a time") {
  const std::string_view input =
      "*3\r\n$3\r\nSET\r\n$0\r\n\r\n$4\r\na\r\nb\r\nselect  "
      "3\r\n#TS:1\r\n\n*1\r\n$4\r\nPING\r\n*2\r\n$";
  const std::vector<Words> expected = {
      {"SET", "", "a\r\nb"}, {"select", "3"}, {"#TS:1"}, {}, {"PING"}};
  for (const size_t step : {1, 2, 7, 1000}) CHECK(ScanAll(input, step) == expected);
}

TEST_CASE("a bad or huge length is malformed before anything is allocated for it") {
  for (const char* input :
       {"*0\r\n", "*-1\r\n", "*1\r\n+OK\r\n", "*1\r\n$1\r\nab\r\n", "*9999999999\r\n",
        "*1\r\n$9999999999\r\n", "*1\r\n$99999999999999999999", "*1\n"}) {
    CHECK(CommandScanner().Next(input) == Scan::kMalformed);
  }
  Token token;
  for (const char* input : {"$-2\r\n", "*99999999999\r\n", ":x\r\n", "HTTP/1.1 400\r\n", "\n"}) {
    CHECK(ScanToken(input, token) == Scan::kMalformed);
  }
}

TEST_CASE("the table finds a command's keys in any letter case") {
  CHECK(KeysOf("MsEt a 1 b 2") == Words{"a", "b"});
  CHECK(KeysOf("BITOP AND d a b") == Words{"d", "a", "b"});
  CHECK(KeysOf("ZUNIONSTORE d 2 a b WEIGHTS 1 2") == Words{"d", "a", "b"});
  CHECK(KeysOf("EVALSHA sha 1 k arg") == Words{"k"});
  CHECK(KeysOf("EVAL body 99 k") == Words{"k"});
  CHECK(KeysOf("EVAL body -1 k").empty());
  CHECK(KeysOf("SORT k BY store STORE d") == Words{"k", "d"});
  CHECK(KeysOf("GEORADIUSBYMEMBER k store 5 km STOREDIST d") == Words{"k", "d"});
  CHECK(KeysOf("XGROUP CREATE s g 0") == Words{"s"});
  CHECK(KeysOf("RENAME a") == Words{"a"});
  CHECK(KeysOf("FLUSHALL ASYNC").empty());
}

TEST_CASE("a peer's bytes cannot steer a terminal") {
  CHECK(Printable("caf\xc3\xa9 \x1b[2J\n\xff\xc2\x9b") ==
        "caf\xc3\xa9 \\x1b[2J\\x0a\\xff\\xc2\\x9b");
}

}  // namespace
}  // namespace keyferry::resp
