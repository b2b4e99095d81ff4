#include "core/keys/capabilities.h"

#include "core/base/text.h"
#include "core/values/rebuild.h"

namespace keyferry {
namespace {

constexpr Db kMostDatabases = 1 << 20;
constexpr std::string_view kVectorSetModule = "vectorset";

// The newest encodings that every server of that version knows.
int RdbVersionOf(resp::Version version, bool valkey) {
  if (version >= resp::Version{8, 8}) return 14;
  if (version >= resp::Version{8, 6}) return 13;
  if (version >= resp::Version{7, 4} && !valkey) return 12;
  if (version >= resp::Version{7, 2}) return 11;
  if (version >= resp::Version{7, 0}) return 10;
  return version >= resp::Version{5, 0} ? 9 : 8;
}

// Nothing where CONFIG is forbidden.
Result<std::optional<uint64_t>> ReadSetting(Node& node, std::string_view name) {
  KF_ASSIGN(const Reply reply, node.Send({"CONFIG", "GET", name}));
  return ParseInt<uint64_t>(reply[1].text());
}

Result<Db> CountDatabases(Node& node, const Capabilities& target) {
  // Of clusters, only Valkey's from 9.0 can have several.
  if (target.cluster && !target.valkey) return Db{1};
  KF_ASSIGN(const auto setting,
            ReadSetting(node, target.cluster ? "cluster-databases" : "databases"));
  if (setting) return static_cast<Db>(std::min<uint64_t>(*setting, kMostDatabases));
  Db present = 0;
  for (Db absent = kMostDatabases; absent - present > 1;) {
    const Db middle = present + (absent - present) / 2;
    const Status selected = node.Select(middle);
    if (!selected.ok() && !selected.Is(Code::kFailed)) return selected;
    (selected.ok() ? present : absent) = middle;
  }
  return present + 1;
}

}  // namespace

Result<Capabilities> Capabilities::Of(RedisClient& target) {
  Node& node = target.AnyMaster();
  KF_TRY(target.version() == resp::Version() ? node.Info("server").status() : Status());
  Capabilities capabilities{.version = target.version(),
                            .product = target.proxy() ? "a proxy" : target.info().product(),
                            .cluster = target.cluster(),
                            .proxy = target.proxy(),
                            .valkey = target.info().valkey(),
                            .rdb_version = RdbVersionOf(target.version(), target.info().valkey())};
  if (capabilities.version < resp::Version{4, 0}) {
    return Error(Code::kFailed, "{} is {}, and a target must be Redis 4.0 or later, or Valkey",
                 target.name(), capabilities.product);
  }
  KF_ASSIGN(capabilities.databases, CountDatabases(node, capabilities));
  KF_ASSIGN(const auto max_bulk, ReadSetting(node, "proto-max-bulk-len"));
  capabilities.max_bulk_bytes = max_bulk.value_or(values::kDefaultMaxBulkBytes);
  KF_ASSIGN(const auto query_buffer, ReadSetting(node, "client-query-buffer-limit"));
  if (query_buffer) capabilities.max_request_bytes = *query_buffer / 2;
  KF_ASSIGN(const Reply modules, node.Send({"MODULE", "LIST"}));
  capabilities.has_modules = capabilities.has_vector_sets = modules.is_error();
  for (const Reply& module : modules) {
    const std::string_view name = module.Field("name").text();
    capabilities.has_vector_sets |= name == kVectorSetModule;
    capabilities.has_modules |= name != kVectorSetModule && name != kScriptingModule;
  }
  return capabilities;
}

bool Capabilities::CanRestore(const rdb::Value& value) const {
  // Field deadlines inside a payload could not be held.
  return !value.has_field_deadlines() && value.needed_version() <= rdb_version;
}

bool Capabilities::Knows(const resp::CommandSpec& command) const {
  if (valkey && command.role == resp::Role::kSetFields) return HasFieldDeadlines(version);
  return command.since <= version;
}

Result<std::string> Capabilities::Objection(rdb::Value& value) const {
  if (value.kind() == rdb::Kind::kModule) {
    KF_ASSIGN(const std::string module, value.Module());
    if (module == kVectorSetModule ? has_vector_sets : has_modules) return std::string();
    if (module == kVectorSetModule)
      return fmt::format("is a vector set, which {} cannot hold", product);
    return fmt::format("is of the module type {}, and the target has no modules", module);
  }
  // A proxy passes on no command for fields' deadlines, whatever is behind it.
  const resp::Version usable = proxy ? std::min(version, resp::Version{7, 2}) : version;
  KF_ASSIGN(const std::string_view novelty, values::BeyondVersion(value, usable));
  if (novelty.empty()) return std::string();
  return fmt::format("{}, which {} cannot hold", novelty, product);
}

Status Capabilities::CheckDb(Db source, Db target) const {
  if (target < databases) return {};
  return Error(
      Code::kUnsupported,
      "the source uses database {0}, but {1}; choose with --db-map {0}:0 or --exclude-db {0}",
      source,
      cluster && databases == 1
          ? fmt::format("a {} has only database 0", proxy ? "proxy" : "cluster")
          : fmt::format("the target has no database {}", target));
}

}  // namespace keyferry
