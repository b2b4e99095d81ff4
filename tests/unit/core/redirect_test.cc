#include <doctest/doctest.h>

#include "core/client/redis_client.h"
#include "tests/unit/support/fake_clock.h"
#include "tests/unit/support/fake_redis.h"

namespace keyferry {

namespace {

// "b" is in a slot of the first node, and "a" in one of the second.
struct TwoNodes {
  TwoNodes() {
    test::FormCluster(low, 1, high, 2);
    client = std::move(*RedisClient::Connect(loop, {test::AddressOf(1)}, {.role = "target"}));
  }

  Requests Appends(std::initializer_list<std::string_view> keys, Requests::Order order) const {
    Requests requests(0, order);
    for (const std::string_view key : keys) requests.Add(client->Route(key), {"APPEND", key, "x"});
    return requests;
  }

  test::FakeClock clock;
  test::FakeNetwork network;
  test::FakeRedis low{network, 1};
  test::FakeRedis high{network, 2};
  net::Loop loop{&network};
  std::unique_ptr<RedisClient> client;
};

TEST_CASE_FIXTURE(TwoNodes, "MOVED is followed, and remembered") {
  int refused = 0;
  low.intercept = [&](resp::Args args) {
    return args[0] == "APPEND" ? (++refused, "-MOVED 3300 fake:2\r\n") : "";
  };
  for (int round = 0; round < 2; ++round) {
    Requests requests = Appends({"b", "a"}, Requests::Order::kStrict);
    REQUIRE(client->Run(requests).ok());
  }
  CHECK(refused == 1);
  CHECK(high.keys.at("b").value == "xx");
  CHECK(low.keys.empty());
}

TEST_CASE_FIXTURE(TwoNodes, "ASK is followed with ASKING, and not remembered") {
  std::vector<std::string> heard;
  low.intercept = [](resp::Args args) { return args[0] == "APPEND" ? "-ASK 3300 fake:2\r\n" : ""; };
  high.intercept = [&](resp::Args args) { return heard.emplace_back(args[0]), ""; };
  Requests moved = Appends({"b"}, Requests::Order::kStrict);
  REQUIRE(client->Run(moved).ok());
  CHECK(heard == std::vector<std::string>{"PING", "ASKING", "APPEND"});
  low.intercept = {};
  Requests next = Appends({"b"}, Requests::Order::kStrict);
  REQUIRE(client->Run(next).ok());
  CHECK(low.keys.at("b").value == "x");
}

TEST_CASE_FIXTURE(TwoNodes, "an ordered request that a later one has overtaken is not sent again") {
  bool first = true;
  low.intercept = [&](resp::Args args) {
    return args[0] == "APPEND" && std::exchange(first, false) ? "-CLUSTERDOWN wait\r\n" : "";
  };
  Requests requests = Appends({"b", "b"}, Requests::Order::kStrict);
  REQUIRE(client->Exchange(requests).ok());
  CHECK(requests.reply(0).is_error());
  CHECK(low.keys.at("b").value == "x");
}

TEST_CASE_FIXTURE(TwoNodes, "nodes that point at each other are given up on in time") {
  low.intercept = [](resp::Args args) {
    return args[0] == "APPEND" ? "-MOVED 3300 fake:2\r\n" : "";
  };
  high.intercept = [](resp::Args args) {
    return args[0] == "APPEND" ? "-MOVED 3300 fake:1\r\n" : "";
  };
  const SteadyTime start = SteadyNow();
  Requests requests = Appends({"b"}, Requests::Order::kAny);
  CHECK(client->Exchange(requests, std::chrono::minutes(1)).Is(Code::kRetry));
  CHECK(std::chrono::floor<std::chrono::seconds>(Since(start)).count() == 60);
}

TEST_CASE(
    "wherever a connection is cut, an ordered request runs once or says that it may not have") {
  const int steps = test::WithACutAtEachStep([](const auto& arm) {
    TwoNodes cluster;
    cluster.low.intercept = [](resp::Args args) {
      return args[0] == "APPEND" && args[1] == "b" ? "-ASK 3300 fake:2\r\n" : "";
    };
    const std::initializer_list<std::string_view> keys = {"a", "b", "c", "d"};
    Requests requests = cluster.Appends(keys, Requests::Order::kStrict);
    arm(cluster.network);
    REQUIRE(cluster.client->Exchange(requests).ok());
    for (size_t i = 0; i < keys.size(); ++i) {
      const std::string key(keys.begin()[i]);
      const size_t runs = cluster.low.keys[key].value.size() + cluster.high.keys[key].value.size();
      CHECK((runs == 1 || (runs == 0 && requests.reply(i).text().starts_with(kUnknownOutcome))));
    }
    return cluster.network.TakeCut();
  });
  CHECK(steps >= 6);
}

}  // namespace

}  // namespace keyferry
