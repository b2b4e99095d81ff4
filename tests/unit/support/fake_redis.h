// A server on the fake network that has strings and deadlines in one database, and no functions.
#pragma once

#include <doctest/doctest.h>

#include <set>

#include "core/base/text.h"
#include "core/rdb/value.h"
#include "tests/unit/support/fake_network.h"

namespace keyferry::test {

class FakeRedis {
 public:
  struct Key {
    std::string value;
    int64_t deadline = -1;
    bool operator==(const Key&) const = default;
  };

  FakeRedis(FakeNetwork& network, uint16_t port) {
    network.Listen(port, [this] {
      return [this, queue = std::make_shared<Transaction>()](resp::Args args) {
        return Answer(*queue, args);
      };
    });
  }

  // As a client of its own.
  std::string Run(resp::Args args) {
    const auto is = [&](std::string_view name) { return EqualsIgnoreCase(args[0], name); };
    expired += std::erase_if(keys, [](const auto& each) {
      return each.second.deadline >= 0 && each.second.deadline < ToUnixMs(WallNow());
    });
    if (is("INFO")) return Bulk(Info());
    if (is("TIME"))
      return "*2\r\n" + Bulk(std::to_string(ToUnixMs(WallNow()) / 1000)) +
             Bulk(std::to_string(ToUnixMs(WallNow()) % 1000 * 1000));
    if (is("CLUSTER")) return Bulk(cluster_nodes);
    if (is("CONFIG"))
      return "*2\r\n+databases\r\n" + Bulk(args[2] == "databases" ? "1" : "536870912");
    if (is("CLIENT")) return Client(args);
    if (is("PING") || is("SELECT") || is("ASKING") || is("READONLY") || is("PUBLISH"))
      return "+OK\r\n";
    if (is("KEYS") || is("MODULE") || is("PUBSUB")) return "*0\r\n";
    if (is("MEMORY")) return Integer(64);
    const std::string name(args.size() > 1 ? args[1] : "");
    const auto key = keys.find(name);
    const bool found = key != keys.end();
    if (is("GET")) return found ? Bulk(key->second.value) : "$-1\r\n";
    if (is("DUMP")) return found ? Dump(key->second.value) : "$-1\r\n";
    if (is("PEXPIRETIME")) return Integer(found ? key->second.deadline : -2);
    if (is("DEL") || is("UNLINK")) return Integer(static_cast<int64_t>(keys.erase(name)));
    if (is("APPEND")) return Integer(std::ssize(keys[name].value += args[2]));
    if (is("PEXPIREAT")) {
      if (found) key->second.deadline = ParseInt(args[2]).value_or(0);
      return Integer(found ? 1 : 0);
    }
    if (is("SET")) {
      keys[name] = {std::string(args[2]), args.size() > 4 ? ParseInt(args[4]).value_or(0) : -1};
    } else if (is("RENAME") && found) {
      keys[std::string(args[2])] = keys.extract(key).mapped();
    } else {
      return "-ERR unknown command\r\n";
    }
    return "+OK\r\n";
  }

  // Without keyferry's own.
  [[nodiscard]] std::map<std::string, Key> data() const {
    auto all = keys;
    std::erase_if(all, [](const auto& each) { return each.first.starts_with("__keyferry__"); });
    return all;
  }
  [[nodiscard]] bool paused() const { return SteadyNow() < paused_until; }

  std::map<std::string, Key> keys;
  std::string version = "7.0.15";
  std::string cluster_nodes;  // Set for a cluster.
  // Sees each command as it arrives. An answer that is not empty is sent in its place.
  std::function<std::string(resp::Args)> intercept;
  SteadyTime paused_until;
  size_t expired = 0;

 private:
  struct Transaction {
    bool open = false;
    bool aborted = false;
    std::vector<std::vector<std::string>> commands;
  };

  static std::string Integer(int64_t value) { return fmt::format(":{}\r\n", value); }

  static std::string Dump(const std::string& value) {
    std::string out;
    rdb::AppendPayloadBulk(out, 0, static_cast<char>(value.size()) + value, 10);
    return out;
  }

  [[nodiscard]] std::string Info() const {
    return fmt::format("redis_version:{}\r\ncluster_enabled:{}\r\ndb0:keys={},expires=0\r\n",
                       version, cluster_nodes.empty() ? 0 : 1, keys.size());
  }

  std::string Client(resp::Args args) {
    if (args[1] == "LIST") return Bulk("id=1 name=\n");
    if (args[1] == "UNPAUSE") paused_until = {};
    if (args[1] != "PAUSE") return "+OK\r\n";
    const auto duration = ParseInt(args[2]);
    if (!duration) return "-ERR timeout is not an integer\r\n";
    paused_until = std::max(paused_until, SteadyNow() + Millis(*duration));
    return "+OK\r\n";
  }

  std::string Answer(Transaction& transaction, resp::Args args) {
    if (std::string answer = intercept ? intercept(args) : ""; !answer.empty()) {
      transaction.aborted |= transaction.open;
      return answer;
    }
    if (args[0] == "MULTI") {
      transaction = {.open = true};
      return "+OK\r\n";
    }
    if (!transaction.open) return Run(args);
    if (args[0] != "EXEC") {
      transaction.commands.emplace_back(args.begin(), args.end());
      return "+QUEUED\r\n";
    }
    const Transaction ended = std::exchange(transaction, {});
    if (ended.aborted) return "-EXECABORT Transaction discarded\r\n";
    std::string replies = fmt::format("*{}\r\n", ended.commands.size());
    for (const auto& words : ended.commands)
      replies += Run(std::vector<std::string_view>(words.begin(), words.end()));
    return replies;
  }
};

// Makes two servers a cluster, in which the first has the lower half of the slots.
inline void FormCluster(FakeRedis& low, uint16_t low_port, FakeRedis& high, uint16_t high_port) {
  const auto nodes = [&](const char* low_flag, const char* high_flag) {
    return fmt::format(
        "a fake:{}@0 {}master - 0 0 1 connected 0-8191\nb fake:{}@0 {}master - 0 0 2 connected "
        "8192-16383\n",
        low_port, low_flag, high_port, high_flag);
  };
  low.cluster_nodes = nodes("myself,", "");
  high.cluster_nodes = nodes("", "myself,");
}

// Runs `scenario` with the connection cut at its first command, then at its second, and so on until
// it gets through uncut, each in both ways. The scenario calls `arm` once it is set up, and
// returns whether it met the cut. Gives the number of commands.
inline int WithACutAtEachStep(
    const std::function<bool(const std::function<void(FakeNetwork&)>& arm)>& scenario) {
  for (int step = 0;; ++step) {
    for (const auto how : {FakeNetwork::Cut::kBeforeItRuns, FakeNetwork::Cut::kBeforeItsReply}) {
      const bool runs = how == FakeNetwork::Cut::kBeforeItsReply;
      CAPTURE(step);
      CAPTURE(runs);
      if (!scenario([&](FakeNetwork& network) { network.CutAfter(step, how); })) return step;
    }
  }
}

}  // namespace keyferry::test
