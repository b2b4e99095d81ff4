// A command that the code starts to send belongs here. tests/e2e/test_check.py runs a migration as
// users who have only these grants, and fails on any refusal in the servers' ACL LOG.
#include "migrate/preflight/checks/needs.h"

#include <span>

namespace keyferry::migrate::check {
namespace {

using enum Need::When;

// Connecting, counting and walking keys: migrate/routing.
constexpr Need kOfBoth[] = {
    {"PING", "+ping"},
    {"INFO", "+info", kAlways},
    {"TIME", "+time", kAlways},
    {"SELECT 0", "+select", kAlways},
    {"MULTI", "+multi", kAlways},
    {"EXEC", "+exec", kAlways},
    {"CONFIG GET databases", "+config|get", kOptional},
    {"MODULE LIST", "+module|list", kOptional, {4, 0}},
};

constexpr Need kOfClusters[] = {
    {"CLUSTER NODES", "+cluster|nodes", kAlways},
    {"CLUSTER SLOTS", "+cluster|slots", kOptional, {7, 0}},
    {"ASKING", "+asking"},
    {"READONLY", "+readonly", kOptional},
};

// Verify and repair: migrate/keys and migrate/values.
constexpr Need kReads[] = {
    {"SCAN 0", "+scan", kSometimes, {2, 8}},
    {"KEYS none", "+keys", kOptional},
    {"RANDOMKEY", "+randomkey"},
    {"EXISTS K", "+exists"},
    {"TYPE K", "+type"},
    {"DUMP K", "+dump"},
    {"PTTL K", "+pttl"},
    {"PEXPIRETIME K", "+pexpiretime", kSometimes, {7, 0}},
    {"MEMORY USAGE K", "+memory|usage", kOptional, {4, 0}},
    {"STRLEN K", "+strlen"},
    {"GETRANGE K 0 0", "+getrange"},
    {"LLEN K", "+llen"},
    {"LRANGE K 0 0", "+lrange"},
    {"SCARD K", "+scard"},
    {"SMEMBERS K", "+smembers"},
    {"SSCAN K 0", "+sscan", kSometimes, {2, 8}},
    {"HLEN K", "+hlen"},
    {"HGETALL K", "+hgetall"},
    {"HSCAN K 0", "+hscan", kSometimes, {2, 8}},
    {"HPEXPIRETIME K FIELDS 1 f", "+hpexpiretime", kSometimes, {7, 4}},
    {"ZCARD K", "+zcard"},
    {"ZRANGE K 0 0", "+zrange"},
    {"XLEN K", "+xlen", kSometimes, {5, 0}},
    {"XRANGE K - +", "+xrange", kSometimes, {5, 0}},
    {"XPENDING K g", "+xpending", kSometimes, {5, 0}},
    {"XINFO STREAM K", "+xinfo", kSometimes, {5, 0}},
    {"XINFO GROUPS K", "+xinfo", kSometimes, {5, 0}},
    {"ARCOUNT K", "+arcount", kSometimes, {8, 8}},
    {"ARNEXT K", "+arnext", kSometimes, {8, 8}},
    {"ARSCAN K 0 0", "+arscan", kSometimes, {8, 8}},
};

// proxy/link.
constexpr Need kOfReplication[] = {
    {"PSYNC ? none", "+psync", kWherePresent, {2, 8}},
    {"SYNC", "+sync", kOptional},
    {"REPLCONF", "+replconf", kAlways, {2, 8}},
};

// proxy/link/scan.
constexpr Need kOfScanning[] = {
    {"PSUBSCRIBE C", "+psubscribe", kAlways},
    {"SCAN 0", "+scan", kAlways},
    {"DUMP K", "+dump", kAlways},
    {"FUNCTION LIST", "+function|list", kWherePresent, {7, 0}},
};

// Claims, and the cutover.
constexpr Need kOfSources[] = {
    {"CLIENT LIST", "+client|list", kOptional},
    {"CLIENT SETNAME none", "+client|setname", kOptional},
    // A marker in the stream where only SYNC is allowed, and the test for a pause.
    {"PUBLISH C m", "+publish", kOptional},
    {"PUBSUB NUMSUB", "+pubsub|numsub", kOptional, {6, 2}},
    {"CLIENT PAUSE 0 WRITE", "+client|pause", kSometimes, {6, 2}},
    {"CLIENT UNPAUSE", "+client|unpause", kSometimes, {6, 2}},
};

// The replay passes on whatever the source's clients wrote, and their scripts may read anything.
// So whole categories are granted, and probed with our own writes and those most often withheld.
constexpr Need kOfTargets[] = {
    {"GET K", "+@read"},
    {"PFCOUNT K", "+@read"},
    {"SET K v", "+@write", kAlways},
    {"MSET K v", "+@write", kAlways},
    {"RESTORE K 0 v", "+@write", kAlways},
    {"PEXPIREAT K 0", "+@write", kAlways},
    {"UNLINK K", "+@write", kAlways},
    {"DEL K", "+@write", kAlways},
    {"RENAME K K", "+@write"},
    {"APPEND K v", "+@write"},
    {"RPUSH K v", "+@write"},
    {"SADD K v", "+@write"},
    {"HSET K f v", "+@write"},
    {"ZADD K 0 v", "+@write"},
    {"PFADD K", "+@write"},
    {"SETBIT K 0 0", "+@write"},
    {"GEOADD K 0 0 v", "+@write"},
    {"SORT K", "+@write"},
    {"XADD K 0-1 f v", "+@write", kSometimes, {5, 0}},
    // Redis 8's vector sets are a module, whose commands are in no category.
    {"VADD K VALUES 1 0 v", "+vadd", kSometimes, {8, 0}},
    {"VREM K v", "+vrem", kSometimes, {8, 0}},
    {"VSETATTR K v a", "+vsetattr", kSometimes, {8, 0}},
    {"FLUSHALL none", "+@write"},
    {"FLUSHDB none", "+@write"},
    {"SWAPDB 0 0", "+@write"},
    {"FUNCTION LOAD none", "+@write", kSometimes, {7, 0}},
    {"FUNCTION LIST", "+function|list", kOptional, {7, 0}},
    {"EVAL return 0", "+eval"},
    {"EVALSHA none 0", "+evalsha"},
    {"SCRIPT LOAD return", "+script|load"},
    {"PUBLISH C m", "+publish"},
    {"SPUBLISH C m", "+spublish", kSometimes, {7, 0}},
    {"COMMAND INFO get", "+command", kOptional},
    {"CLIENT LIST", "+client|list"},
    {"CLIENT KILL ID none", "+client|kill"},
    {"CLIENT SETNAME none", "+client|setname"},
};

}  // namespace

std::vector<Need> NeedsOf(Side side, resp::Version version, bool cluster, config::Mode mode) {
  std::vector<Need> needs;
  const auto add = [&](std::span<const Need> list, std::string_view grant = {}) {
    for (Need need : list) {
      if (!grant.empty()) need.grant = grant;
      if (need.since <= version) needs.push_back(need);
    }
  };
  add(kOfBoth);
  if (cluster) add(kOfClusters);
  add(kReads, side == Side::kTarget ? "+@read" : "");
  if (side == Side::kTarget) {
    add(kOfTargets);
  } else {
    add(mode == config::Mode::kScan ? std::span<const Need>(kOfScanning) : kOfReplication);
    add(kOfSources);
  }
  return needs;
}

}  // namespace keyferry::migrate::check
