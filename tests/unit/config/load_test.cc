#include "config/load.h"

#include <doctest/doctest.h>
#include <sys/mman.h>
#include <unistd.h>

#include <cstdlib>

#include "config/text_file.h"

namespace keyferry::config {
namespace {

using namespace std::literals;
using Flags = std::map<std::string, std::vector<std::string>>;

class MemoryFile {
 public:
  explicit MemoryFile(std::string_view bytes) : fd_(memfd_create("config", MFD_CLOEXEC)) {
    REQUIRE(write(fd_, bytes.data(), bytes.size()) == std::ssize(bytes));
  }
  ~MemoryFile() { close(fd_); }

  [[nodiscard]] std::string path() const { return "/proc/self/fd/" + std::to_string(fd_); }

 private:
  int fd_;
};

class Variable {
 public:
  Variable(const char* name, const char* value) : name_(name) { setenv(name, value, 1); }
  ~Variable() { unsetenv(name_); }

 private:
  const char* name_;
};

// As a command that has every setting but those of `unused_group`.
Parsed<Options> Read(std::string_view yaml, Flags flags = {},
                     std::string_view unused_group = kWaitGroup) {
  const MemoryFile file(yaml);
  LoadRequest request{.file = file.path(), .flags = std::move(flags)};
  for (const Setting& setting : Settings()) {
    (setting.group == unused_group ? request.others : request.used).push_back(&setting);
  }
  Parsed<Options> options = Load(request);
  std::string problem = options.problem().text;
  if (!problem.starts_with(file.path())) return options;
  return Problem{problem.replace(0, file.path().size(), "FILE")};
}

Options Good(std::string_view yaml, Flags flags = {}) {
  const Parsed<Options> options = Read(yaml, std::move(flags));
  REQUIRE_MESSAGE(options.ok(), options.problem().text);
  return *options;
}

TEST_CASE("the example file gives the defaults, and its commented keys are real") {
  const std::string example = *ReadTextFile(KEYFERRY_SOURCE_DIR "/config/keyferry.example.yaml");
  const Options options = Good(example);
  CHECK(options.source.value_or(Address()).ToString() == "127.0.0.1:6379");
  CHECK(options.target.value_or(Address()).ToString() == "127.0.0.1:6380");
  CHECK(options.dir == Options().dir);
  CHECK(options.aof.rotate_bytes == AofOptions().rotate_bytes);
  CHECK(options.lag_threshold == Options().lag_threshold);

  std::string uncommented = example;
  int keys = 0;
  for (size_t at = 0; (at = uncommented.find("\n# ", at)) != std::string::npos; ++at) {
    const size_t end = uncommented.find_first_not_of("abcdefghijklmnopqrstuvwxyz-", at + 3);
    if (uncommented.compare(end, 2, ": ") != 0 || uncommented.compare(at + 3, 8, "commands") == 0)
      continue;
    uncommented.erase(at + 1, 2);
    ++keys;
  }
  CHECK(keys > 20);
  // Used by no command, they are checked without the files that they name being read.
  const MemoryFile file(uncommented);
  LoadRequest request{.file = file.path()};
  for (const Setting& setting : Settings()) request.others.push_back(&setting);
  CHECK(Load(request).problem().text == "");
}

TEST_CASE("keys reach their options") {
  const Options options = Good(R"(
source: redis://old
target: new:6380
add-source: [other:1, "[::1]:2"]
Max_Disk: 1.5 GB
fsync: No
EXISTING: Replace
expiry: hold
reclaim: drop
from-replicas: yes
max-snapshots: 4
include-key: "a,b*"
exclude-key: [x, y]
exclude-db: 7, 8
db-map: {3: 0, 4: 1}
slots: [6000, "0-100,101-5460", 50]
sample: 500
ttl-tolerance: 25
timeout: 3
pause: 2m
hook: echo ${KEYFERRY_TARGET}
)");
  CHECK(options.more_sources.at(1).ToString() == "[::1]:2");
  CHECK(options.aof.max_disk_bytes == 1610612736);
  CHECK(options.aof.fsync == Fsync::kNo);
  CHECK(options.aof.reclaim == Reclaim::kDrop);
  CHECK(options.existing == Existing::kReplace);
  CHECK(options.expiry == Expiry::kHold);
  CHECK(options.from_replicas);
  CHECK(options.max_snapshots == 4);
  CHECK(options.selection.include_keys == std::vector<std::string>{"a,b*"});
  CHECK(options.selection.exclude_keys == std::vector<std::string>{"x", "y"});
  CHECK(options.selection.exclude_dbs == std::vector<uint32_t>{7, 8});
  CHECK(options.selection.db_map == std::map<uint32_t, uint32_t>{{3, 0}, {4, 1}});
  CHECK(options.selection.slots == std::vector<SlotRange>{{0, 5460}, {6000, 6000}});
  CHECK(options.verify.mode == VerifyMode::kSample);
  CHECK(options.verify.sample_keys == 500);
  CHECK(options.verify.ttl_tolerance == 25ms);
  CHECK(options.cutover.timeout == 3s);
  CHECK_FALSE(options.wait.timeout.has_value());
  CHECK(options.cutover.pause == 2min);
  CHECK(options.cutover.hook == "echo ${KEYFERRY_TARGET}");
}

TEST_CASE("flags win, and replace a list") {
  const Options options = Good("fsync: always\ninclude-key: [a, b]\nrepair: true\nsample: 5",
                               {{"fsync", {"no"}},
                                {"include-key", {"c"}},
                                {"repair", {"false"}},
                                {"counts-only", {"true"}}});
  CHECK(options.aof.fsync == Fsync::kNo);
  CHECK(options.selection.include_keys == std::vector<std::string>{"c"});
  CHECK_FALSE(options.verify.repair);
  CHECK(options.verify.mode == VerifyMode::kCounts);
}

TEST_CASE("a password comes from the flags, else the file, else the environment") {
  const auto password = [](std::string_view yaml, Flags flags = {}) {
    return Good(yaml, std::move(flags)).source.value_or(Address()).login.password;
  };
  const Variable variable("KEYFERRY_SOURCE_PASSWORD", "environment");
  const MemoryFile file("\xef\xbb\xbf in a file \r\n");
  CHECK(password("source: host:1") == "environment");
  CHECK(password("source: redis://:url@host") == "url");
  CHECK(password("source: host:1\nsource-password: 007") == "007");
  CHECK(password("source-password: key", {{"source", {"redis://:url@host"}}}) == "url");
  CHECK(password("source: redis://:url@host", {{"source-password-file", {file.path()}}}) ==
        " in a file ");
  const Options options = Good("target: host:2\nadd-source: [a:1, 'redis://:own@b']");
  CHECK(options.target.value_or(Address()).login.password == "");
  CHECK(options.more_sources.at(0).login.password == "environment");
  CHECK(options.more_sources.at(1).login.password == "own");
}

TEST_CASE("a TLS setting turns TLS on for its side alone") {
  const MemoryFile ca("");
  const Options options = Good("source: a:1\ntarget: b:1\ntarget-tls-ca: " + ca.path());
  const Tls tls = options.target.value_or(Address()).tls;
  CHECK(tls.enabled);
  CHECK(tls.verify);
  CHECK(tls.ca_file == ca.path());
  CHECK_FALSE(options.source.value_or(Address()).tls.enabled);
}

TEST_CASE("a variable's value stays one value") {
  const Variable variable("CONFIG_TEST_TEXT", "a\nfsync: no # ${HOME}");
  CHECK(Good("dir: ${CONFIG_TEST_TEXT}").dir == "a\nfsync: no # ${HOME}");
  CHECK(Good("dir: ${CONFIG_TEST_UNSET:-b}/$x/$${y}").dir == "b/$x/${y}");
  CHECK(Read("source-password: ${CONFIG_TEST_UNSET}", {}, kSourceGroup).ok());
}

TEST_CASE("a RESP port beyond loopback needs a password") {
  CHECK(Read("listen: 0.0.0.0:6390").problem().text.find("password") != std::string::npos);
  CHECK(Good("listen: 0.0.0.0:6390\nlisten-password: x").listen.password == "x");
  CHECK(Read("listen: '[::1]:6390'").ok());
}

TEST_CASE("a fault in the file is reported with its line and its cure") {
  const std::pair<const char*, const char*> faults[] = {
      {"\nmax_dsk: 1gb", R"(FILE:2: unknown key "max-dsk"; the nearest is "max-disk")"},
      {"include: a", R"(FILE:1: unknown key "include"; the nearest is "include-key")"},
      {"fsync: often", R"(FILE:1: fsync: "often" is not one of: always, everysec, no)"},
      {"max-disk: 1gb\n\nmax_disk: 2gb", "FILE:3: max-disk is set on line 1 already"},
      {"max-disk: 20", "FILE:1: max-disk: \"20\" is less than 1kb"},
      {"exclude-db:\n  - 1\n  - x", "FILE:3: exclude-db: \"x\" is not a whole number"},
      {"slots: 9-3", "FILE:1: slots: \"9-3\" is not a slot"},
      {"db-map: ['1:2', '1:3']", "FILE:1: db-map: database 1 is mapped twice"},
      {"dir:\nfsync: no", "FILE:1: dir: has no value"},
      {"source:\n  host: a", "FILE:1: source: takes no keys beneath it"},
      {"fsync: [no]", "FILE:1: fsync: takes one value"},
      {"wait: done", "FILE:1: wait: \"done\" is not one of"},
      {"include-key: *a", "FILE:1: put quotes round a value that starts with *"},
      {"dir: caf\xe9", "FILE:1: dir: the value is in a legacy code page"},
      {"dir: “a”", "FILE:1: dir: the value is in curly quotes"},
      {"dir: ${CONFIG_TEST_UNSET}", "FILE:1: dir: the environment variable CONFIG_TEST_UNSET is"},
      {"dir: a\n---\nfsync: no", "FILE:3: a second YAML document"},
      {"fsync: no\ndir:\u00a0a\nexpiry: hold", "FILE:2: the line has a no-break space"},
      {"dir: a\u00a0b", "FILE:1: dir: the value has a no-break space"},
      {"```yaml\ndir: a\n```", "FILE:1: remove the lines of backticks"},
      {"dir=a", "FILE:1: expected lines of `key: value`"},
      {"sample: 1\ncounts-only: on", "FILE:2: counts-only: give counts-only or sample, not both"},
      {"exclude-db: 1\ndb-map: 1:2", "database 1 is both"},
      {"source: a:1\nadd-source: redis://a:1", "add-source: a:1 is a source already"},
      {"target-tls-ca: /no/such.pem", "target-tls-ca: /no/such.pem: No such file"},
  };
  for (const auto& [yaml, start] : faults) {
    const std::string problem = Read(yaml).problem().text;
    CHECK_MESSAGE(problem.starts_with(start), problem);
  }
}

TEST_CASE("a fault beside a password does not show it") {
  for (const char* yaml :
       {"source-password:hunter2", "dir: a\nsource-password:hunter2: x",
        "source-password: *hunter2", "source-password: !hunter2", "source-password: \"\\hunter2\"",
        "source-password: ${hunter2", "source-password: [hunter2]", "source: redis://me:hunter2",
        "fsync: redis://:hunter2@a", "redis://:hunter2@a: x", "dir: redis://:hunter2@a"}) {
    const std::string problem = Read(yaml).problem().text;
    CHECK_MESSAGE(problem.starts_with("FILE:"), std::string(yaml));
    CHECK_MESSAGE(problem.find("unter2") == std::string::npos, problem);
  }
}

}  // namespace
}  // namespace keyferry::config
