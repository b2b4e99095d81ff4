#include "config/address.h"

#include <doctest/doctest.h>
#include <fmt/core.h>

namespace keyferry::config {
namespace {

Address GoodAddress(std::string_view text) {
  const Parsed<Address> address = ParseAddress(text);
  REQUIRE_MESSAGE(address.ok(), address.problem().text);
  return *address;
}

TEST_CASE("every form of address is read") {
  const std::pair<const char*, const char*> forms[] = {
      {"db.example.com:7000", "db.example.com:7000"},
      {" 10.0.0.1:6379\n", "10.0.0.1:6379"},
      {"[::1]:6380", "[::1]:6380"},
      {"redis://[fe80::1%25eth0]", "[fe80::1%eth0]:6379"},
      {"REDIS://my_host/", "my_host:6379"},
      {"rediss://:secret@host:6380/0", "host:6380"},
      {"unix:///run/redis@1.sock", "unix:///run/redis@1.sock"},
      {"unix://me:se@cret@/run/redis@1.sock", "unix:///run/redis@1.sock"},
      {"redis+sentinel://:secret@a,[::1]:26380/main", "redis+sentinel://a:26379,[::1]:26380/main"},
  };
  for (const auto& [text, shown] : forms) CHECK(GoodAddress(text).ToString() == shown);
  CHECK(GoodAddress("rediss://host").tls.enabled);
  CHECK(GoodAddress("rediss://host").tls.verify);
  CHECK(GoodAddress("rediss+sentinel://host/main").tls.enabled);
  CHECK_FALSE(GoodAddress("redis://host").tls.enabled);
}

TEST_CASE("a login is split at its first colon and its last @") {
  CHECK(GoodAddress("redis://me:p@ss:/#?@host:1").login.user == "me");
  CHECK(GoodAddress("redis://me:p@ss:/#?@host:1").login.password == "p@ss:/#?");
  CHECK(GoodAddress("redis://m%3Ae:a+b%25@host").login.user == "m:e");
  CHECK(GoodAddress("redis://m%3Ae:a+b%25@host").login.password == "a+b%");
  CHECK(GoodAddress("redis://alone@host").login.password == "alone");
  CHECK(GoodAddress("unix://me:se@cret@/run/redis@1.sock").login.password == "se@cret");
}

TEST_CASE("a percent-encoded password may hold any bytes") {
  std::string password;
  std::string encoded;
  for (int byte = 0; byte < 256; ++byte) {
    password += static_cast<char>(byte);
    encoded += fmt::format("%{:02X}", byte);
  }
  CHECK(GoodAddress("redis://:" + encoded + "@host:1").login.password == password);
}

TEST_CASE("a wrong address names the cause") {
  const std::pair<const char*, const char*> faults[] = {
      {"", "host is missing"},
      {"localhost", "port is missing"},
      {"host:0", "1 to 65535"},
      {"host:65536", "1 to 65535"},
      {"::1:6379", "brackets"},
      {"[nonsense]:1", "not an IPv6"},
      {"a:1,b:2", "one address"},
      {"http://host:1", "redis://"},
      {"redis://host:1/3", "--db-map"},
      {"redis://host?ssl=true", "?options"},
      {"redis://:50%@host", "%25"},
      {"me:secret@host:1", "redis://USER:PASSWORD"},
      {"redis+sentinel://host:1", "master's name"},
      {"unix://", "path is missing"},
      {"/run/redis.sock", "unix:///PATH"},
  };
  for (const auto& [text, cause] : faults) {
    const std::string problem = ParseAddress(text).problem().text;
    CHECK_MESSAGE(problem.find(cause) != std::string::npos, problem);
  }
}

TEST_CASE("no slip of one character shows the password") {
  const std::string text = "redis://me:hunter2hunter2@host:6379";
  const std::string keys = ":/@%[]?, x";
  for (size_t i = 0; i < text.size(); ++i) {
    std::vector<std::string> slips = {text.substr(0, i), text.substr(0, i) + text.substr(i + 1)};
    for (const char key : keys) slips.push_back(text.substr(0, i) + key + text.substr(i + 1));
    for (const std::string& slip : slips) {
      const Parsed<Address> source = ParseSource(slip);
      const std::string shown = source.ok() ? source->ToString() : source.problem().text;
      CHECK_MESSAGE(shown.find("hunter2hunter2") == std::string::npos, slip);
    }
  }
}

TEST_CASE("a source may be a file") {
  for (const char* path : {"dump.rdb", "./backup", "/var/lib/at 12:00/dump", "-", "a.aof.gz"}) {
    CHECK(ParseSource(path)->kind == Address::Kind::kFile);
    CHECK(ParseSource(path)->path == path);
  }
  CHECK(ParseSource("dump.rdb:6379")->kind == Address::Kind::kTcp);
  CHECK_FALSE(ParseSource("no-such-host").ok());
}

TEST_CASE("a port of ours is on loopback unless a host is named") {
  CHECK(ParseListenAddress("9121")->ToString() == "127.0.0.1:9121");
  CHECK(ParseListenAddress(":9121")->ToString() == "127.0.0.1:9121");
  CHECK(ParseListenAddress("[::]:9121")->host == "::");
  for (const char* host : {"127.0.0.1", "127.8.9.10", "::1", "LocalHost"}) CHECK(IsLoopback(host));
  for (const char* host : {"0.0.0.0", "::", "10.0.0.1", "127.example.com"})
    CHECK(!IsLoopback(host));
}

}  // namespace
}  // namespace keyferry::config
