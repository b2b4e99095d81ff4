#include "core/resp/command_table.h"

#include <algorithm>
#include <array>

#include "core/base/text.h"

namespace keyferry::resp {
namespace {

using enum Role;

// Relative expiries are absent: the link has made them absolute. So are the commands that a
// source replicates under another name.
constexpr CommandSpec kCommands[] = {
    {"ping", 1, 0, 0, 1, kChatter},
    {"replconf", 1, 0, 0, 1, kChatter},
    {"select", 1, 0, 0, 1, kChatter},
    {"cluster", 2, 0, 0, 1, kSlots},
    {"trimslots", 5, 0, 0, 1, kSlots},
    // Never in a stream, but keyferry sends them, and a key prefix has to find their keys.
    {"time", 1, 0, 0, 1, kChatter},
    {"info", 1, 0, 0, 1, kChatter},
    {"exists", 2, 1, -1},
    {"mget", 2, 1, -1},
    {"memory", 3, 2, 2},
    {"xinfo", 3, 2, 2},
    {"multi", 1, 0, 0, 1, kMulti},
    {"exec", 1, 0, 0, 1, kExec},
    {"publish", 3, 0, 0, 1, kPublish},
    {"spublish", 3, 0, 0, 1, kPublish, {7, 0}},
    {"del", 2, 1, -1, 1, kDelete},
    {"unlink", 2, 1, -1, 1, kDelete, {4, 0}},
    {"mset", 3, 1, -1, 2, kSetMany},
    {"msetnx", 3, 1, -1, 2, kSetMany},
    {"msetex", 4, 0, 0, 2, kSetManyExpiring, {8, 4}, 1},
    {"delex", 2, 1, 1, 1, kDeleteIf, {8, 4}},
    {"delifeq", 3, 1, 1, 1, kDeleteIf, {8, 4}},
    {"set", 3, 1, 1, 1, kSet},
    {"pexpireat", 3, 1, 1, 1, kExpireAtMs},
    {"expireat", 3, 1, 1, 1, kExpireAtSeconds},
    {"hpexpireat", 6, 1, 1, 1, kExpireFields, {7, 4}},
    {"hpersist", 5, 1, 1, 1, kWrite, {7, 4}},
    {"hsetex", 6, 1, 1, 1, kSetFields, {8, 0}},
    {"hgetdel", 5, 1, 1, 1, kTakeFields, {8, 0}},
    {"restore", 4, 1, 1, 1, kRestore},
    {"restore-asking", 4, 1, 1, 1, kRestoreAsking},
    {"rename", 3, 1, 2, 1, kRename},
    {"renamenx", 3, 1, 2, 1, kRename},
    {"copy", 3, 1, 2, 1, kCopy, {6, 2}},
    {"move", 3, 1, 1, 1, kMove},
    {"sort", 2, 1, 1, 1, kSort, {}, 0, 2},
    {"swapdb", 3, 0, 0, 1, kSwapDb},
    {"flushdb", 1, 0, 0, 1, kFlushDb},
    {"flushall", 1, 0, 0, 1, kFlushAll},
    {"eval", 3, 0, 0, 1, kEval, {}, 2},
    {"evalsha", 3, 0, 0, 1, kEvalSha, {}, 2},
    {"script", 2, 0, 0, 1, kScript},
    {"function", 2, 0, 0, 1, kFunction, {7, 0}},
    {"persist", 2, 1, 1},
    {"setnx", 2, 1, 1},
    {"append", 2, 1, 1},
    {"setrange", 2, 1, 1},
    {"setbit", 2, 1, 1},
    {"bitfield", 2, 1, 1},
    {"incr", 2, 1, 1},
    {"decr", 2, 1, 1},
    {"incrby", 2, 1, 1},
    {"decrby", 2, 1, 1},
    {"incrbyfloat", 2, 1, 1},
    {"getset", 2, 1, 1},
    {"lpush", 2, 1, 1},
    {"rpush", 2, 1, 1},
    {"lpushx", 2, 1, 1},
    {"rpushx", 2, 1, 1},
    {"linsert", 2, 1, 1},
    {"lset", 2, 1, 1},
    {"lrem", 2, 1, 1},
    {"ltrim", 2, 1, 1},
    {"lpop", 2, 1, 1},
    {"rpop", 2, 1, 1},
    {"sadd", 2, 1, 1},
    {"srem", 2, 1, 1},
    {"spop", 2, 1, 1},
    {"zadd", 2, 1, 1},
    {"zincrby", 2, 1, 1},
    {"zrem", 2, 1, 1},
    {"zremrangebyscore", 2, 1, 1},
    {"zremrangebyrank", 2, 1, 1},
    {"zremrangebylex", 2, 1, 1},
    {"hset", 2, 1, 1},
    {"hsetnx", 2, 1, 1},
    {"hmset", 2, 1, 1},
    {"hincrby", 2, 1, 1},
    {"hincrbyfloat", 2, 1, 1},
    {"hdel", 2, 1, 1},
    {"pfadd", 2, 1, 1},
    {"geoadd", 2, 1, 1},
    {"zpopmin", 2, 1, 1, 1, kWrite, {5, 0}},
    {"zpopmax", 2, 1, 1, 1, kWrite, {5, 0}},
    {"xadd", 5, 1, 1, 1, kAddEntry, {5, 0}},
    {"xdel", 2, 1, 1, 1, kWrite, {5, 0}},
    {"xtrim", 2, 1, 1, 1, kTrimEntries, {5, 0}},
    {"xack", 2, 1, 1, 1, kWrite, {5, 0}},
    {"xclaim", 2, 1, 1, 1, kWrite, {5, 0}},
    {"xsetid", 2, 1, 1, 1, kWrite, {5, 0}},
    {"xgroup", 3, 2, 2, 1, kWrite, {5, 0}},
    {"xdelex", 2, 1, 1, 1, kWrite, {8, 2}},
    {"xackdel", 2, 1, 1, 1, kWrite, {8, 2}},
    {"xcfgset", 2, 1, 1, 1, kWrite, {8, 6}},
    {"xidmprecord", 2, 1, 1, 1, kWrite, {8, 6, 2}},
    {"xnack", 2, 1, 1, 1, kWrite, {8, 8}},
    {"arset", 2, 1, 1, 1, kWrite, {8, 8}},
    {"armset", 2, 1, 1, 1, kWrite, {8, 8}},
    {"arinsert", 2, 1, 1, 1, kWrite, {8, 8}},
    {"arring", 2, 1, 1, 1, kWrite, {8, 8}},
    {"arseek", 2, 1, 1, 1, kWrite, {8, 8}},
    {"ardel", 2, 1, 1, 1, kWrite, {8, 8}},
    {"ardelrange", 2, 1, 1, 1, kWrite, {8, 8}},
    {"pfdebug", 3, 2, 2},
    {"rpoplpush", 3, 1, 2},
    {"smove", 3, 1, 2},
    {"lmove", 3, 1, 2, 1, kWrite, {6, 2}},
    {"zrangestore", 3, 1, 2, 1, kWrite, {6, 2}},
    {"geosearchstore", 3, 1, 2, 1, kWrite, {6, 2}},
    {"sinterstore", 2, 1, -1},
    {"sunionstore", 2, 1, -1},
    {"sdiffstore", 2, 1, -1},
    {"pfmerge", 2, 1, -1},
    {"pfcount", 2, 1, -1},
    {"bitop", 4, 2, -1},
    {"zunionstore", 4, 1, 1, 1, kWrite, {}, 2},
    {"zinterstore", 4, 1, 1, 1, kWrite, {}, 2},
    {"zdiffstore", 4, 1, 1, 1, kWrite, {6, 2}, 2},
    {"georadius", 6, 1, 1, 1, kWrite, {}, 0, 6},
    {"georadiusbymember", 5, 1, 1, 1, kWrite, {}, 0, 5},
};

constexpr size_t kBuckets = 512;

constexpr size_t BucketOf(std::string_view name) {
  size_t hash = 0;
  for (const char c : name) hash = hash * 31 + static_cast<uint8_t>(c | 0x20);
  return hash % kBuckets;
}

constexpr auto kIndex = [] {
  std::array<const CommandSpec*, kBuckets> index{};
  for (const CommandSpec& spec : kCommands) {
    size_t bucket = BucketOf(spec.name);
    while (index[bucket] != nullptr) bucket = (bucket + 1) % kBuckets;
    index[bucket] = &spec;
  }
  return index;
}();

void FindStoreKeys(const CommandSpec& spec, Args args, std::vector<std::string_view>& keys) {
  for (auto i = static_cast<size_t>(spec.store_from); i + 1 < args.size(); ++i) {
    if (EqualsIgnoreCase(args[i], "store") || EqualsIgnoreCase(args[i], "storedist")) {
      keys.push_back(args[++i]);
    } else if (EqualsIgnoreCase(args[i], "by") || EqualsIgnoreCase(args[i], "get")) {
      ++i;  // The pattern may itself be "store".
    }
  }
}

}  // namespace

const CommandSpec* FindCommand(std::string_view name) {
  for (size_t bucket = BucketOf(name);; bucket = (bucket + 1) % kBuckets) {
    const CommandSpec* spec = kIndex[bucket];
    if (spec == nullptr || EqualsIgnoreCase(spec->name, name)) return spec;
  }
}

void FindKeys(const CommandSpec& spec, Args args, std::vector<std::string_view>& keys) {
  keys.clear();
  const auto size = static_cast<int64_t>(args.size());
  if (spec.first > 0 && spec.step > 0) {
    const int64_t last = spec.last < 0 ? size + spec.last : std::min<int64_t>(spec.last, size - 1);
    for (int64_t i = spec.first; i <= last; i += spec.step) keys.push_back(args[i]);
  }
  if (spec.count_at > 0 && spec.count_at < size) {
    const int64_t count =
        std::min(ParseInt(args[spec.count_at]).value_or(0), (size - spec.count_at - 1) / spec.step);
    for (int64_t i = 0; i < count; ++i) keys.push_back(args[spec.count_at + 1 + i * spec.step]);
  }
  if (spec.store_from > 0) FindStoreKeys(spec, args, keys);
}

std::string_view TypeWrittenBy(const CommandSpec& spec) {
  const std::string_view name = spec.name;
  if (spec.role == kSet || spec.role == kSetMany) return "string";
  if (name.starts_with('h')) return "hash";
  if (name.starts_with('x')) return "stream";
  if (name.starts_with("ar")) return "array";
  if (spec.role != kWrite || name == "persist") return {};
  if (name.empty()) return "module";
  if (name.starts_with('z') || name.starts_with("geo")) return "zset";
  if (name.starts_with('l') || name.starts_with('r')) return "list";
  return name.starts_with('s') && !name.starts_with("set") ? "set" : "string";
}

void GuessKeys(Args args, std::vector<std::string_view>& keys) {
  static constexpr CommandSpec kUsual = {"", 2, 1, 1};
  const CommandSpec* spec = args.empty() ? nullptr : FindCommand(args[0]);
  FindKeys(spec != nullptr ? *spec : kUsual, args, keys);
}

}  // namespace keyferry::resp
