#include "config/pair_table.h"

#include <doctest/doctest.h>

namespace keyferry::config {
namespace {

Parsed<PairTable> PairsIn(std::string_view text,
                          std::map<std::string, std::vector<std::string>> flags = {}) {
  LoadRequest common{.flags = std::move(flags)};
  for (const Setting& setting : Settings()) common.used.push_back(&setting);
  return ParsePairs(text, common);
}

std::string Routes(std::string_view text) {
  const Parsed<PairTable> table = PairsIn(text);
  std::string all = table.problem().text;
  for (const Pair& pair : table->pairs)
    all += pair.options.source.value_or(Address()).ToString() + ">" +
           pair.options.target.value_or(Address()).ToString() + " ";
  return all;
}

TEST_CASE("a table of pairs is read as people save it") {
  for (const char* text :
       {"source,target\na:1,b:2\nc:3,d:4", "TARGET;Source\nb:2;a:1\n;\n\nd:4;c:3;;\n",
        "Redis move, wave 1\n\nsep=;\nOld\tNew\tOwner\na:1\tb:2\t\"x\ny\"\nc:3\td:4\n",
        "source   target\n a:1  b:2\n# gone:1 b:9\nc:3\td:4\n",
        "| **Source** | **Target** |\n|---|:--|\n| `a:1` | b:2 |\n| c:3 | d:4 |\n",
        "\"Source host\",source_port,Target Host,Target port\na,1.0,b,2\n\"c\",\"3\",d:4,\n",
        "from,to,x\na:1,b:2,\"5\"\", \"\"a\"\"\"\nfrom,to,x\nc:3,d:4,caf\xe9\n"}) {
    CHECK_MESSAGE(Routes(text) == "a:1>b:2 c:3>d:4 ", text);
  }
}

TEST_CASE("a row's settings win over the flags, and its name picks its folder") {
  const Parsed<PairTable> table = PairsIn(
      "name,source,target,DB map,include-key\n../caf\xe9,redis://:own@a:1,b:2,\"3:0, 4:1\",u:* "
      "s:*\n,c:3,d:4,,\n",
      {{"db-map", {"5:0"}}, {"source-password", {"common"}}, {"dir", {"d"}}});
  REQUIRE_MESSAGE(table.ok(), table.problem().text);
  const Options& first = table->pairs[0].options;
  const Options& second = table->pairs[1].options;
  CHECK(first.selection.db_map == std::map<uint32_t, uint32_t>{{3, 0}, {4, 1}});
  CHECK(first.selection.include_keys == std::vector<std::string>{"u:*", "s:*"});
  CHECK(first.source.value_or(Address()).login.password == "own");
  CHECK(first.dir == "d/pairs/%2E.%2Fcaf%C3%A9");
  CHECK(second.selection.db_map == std::map<uint32_t, uint32_t>{{5, 0}});
  CHECK(second.source.value_or(Address()).login.password == "common");
  CHECK(second.stated.at("source-password") == std::vector<std::string>{"(not recorded)"});
  CHECK(table->pairs[1].name == "c:3");
}

TEST_CASE("a bad row is named by its line, and its password is not shown") {
  const std::pair<const char*, const char*> cases[] = {
      {"a:1,b:2\n", "no line is a header"},
      {"source,target\n", "there is no pair"},
      {"title\nsource,target,x\na:1,b:2,\"two\nlines\"\nc:3,\n", "line 5: the target is missing"},
      {"source,target\nredis://:secret@a:x,b:2\nc:3,c:3\n",
       "line 2: source: the port is not a number from 1 to 65535; line 3: the source and"},
      {"source,target\na:1,b:2\nc:3,b:2\n", "line 3: line 2 has the same target"},
      {"name,source,target\nA,a:1,b:2\na,c:3,d:4\n", "line 3: line 2 has the same name"},
      {"source,target\n\"a:1,b:2\n", "line 2: a quote is opened"},
      {"source,target\na:1,b:2,3:0\n", "line 2: more columns"},
      {"source,target,db-mpa\na:1,b:2,3:0\n",
       "line 1: unknown column \"db-mpa\"; the nearest is \"db-map\""},
      {"source,target,password\na:1,b:2,secret\n", "line 1: unknown column \"password\""},
      {"source,target,http\na:1,b:2,1\n", "line 1: http is for the whole process"},
      {"source,target,old\na:1,b:2,c:3\n", "line 1: two columns are for source"},
  };
  for (const auto& [text, cause] : cases) {
    const std::string problem = Routes(text);
    CHECK_MESSAGE(problem.starts_with(cause), problem);
    CHECK(problem.find("secret") == std::string::npos);
  }
}

}  // namespace
}  // namespace keyferry::config
