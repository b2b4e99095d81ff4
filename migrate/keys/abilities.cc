#include "migrate/keys/abilities.h"

#include <array>

#include "migrate/values/rebuild.h"
#include "proxy/base/text.h"

namespace keyferry::migrate {
namespace {

constexpr Db kMostDatabases = 1 << 20;

// The newest encodings that every server of that version knows.
int RdbVersionOf(resp::Version version) {
  if (version >= resp::Version{7, 4}) return 12;
  if (version >= resp::Version{7, 2}) return 11;
  if (version >= resp::Version{7, 0}) return 10;
  return version >= resp::Version{5, 0} ? 9 : 8;
}

struct FieldDeadlineFinder final : rdb::Visitor {
  Status OnField(std::string_view, std::string_view, std::optional<Deadline> deadline) override {
    found |= deadline.has_value();
    return {};
  }
  bool found = false;
};

// Nothing where CONFIG is forbidden.
Result<std::optional<uint64_t>> ReadSetting(Node& node, std::string_view name) {
  KF_ASSIGN(const net::Reply reply,
            node.Send(std::array<std::string_view, 3>{"CONFIG", "GET", name}));
  return ParseInt<uint64_t>(reply[1].text);
}

Result<Db> CountDatabases(Node& node) {
  KF_ASSIGN(const auto setting, ReadSetting(node, "databases"));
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

Result<Abilities> Abilities::Of(Servers& target) {
  Node& node = target.AnyMaster();
  KF_TRY(target.version() == resp::Version() ? node.Info("server").status() : Status());
  Abilities abilities{
      .version = target.version(),
      .product = target.proxy() ? "a proxy" : target.info().product(),
      .cluster = target.cluster(),
      .proxy = target.proxy(),
      .rdb_version = RdbVersionOf(target.version()),
      .field_deadlines = !target.proxy() && target.version() >= resp::Version{7, 4}};
  if (abilities.version < resp::Version{4, 0}) {
    return Error(Code::kFailed, "{} is {}, and a target must be Redis 4.0 or later, or Valkey",
                 target.name(), abilities.product);
  }
  KF_ASSIGN(abilities.databases, target.cluster() ? Result<Db>(1) : CountDatabases(node));
  KF_ASSIGN(const auto max_bulk, ReadSetting(node, "proto-max-bulk-len"));
  abilities.max_bulk_bytes = max_bulk.value_or(values::kDefaultMaxBulkBytes);
  KF_ASSIGN(const net::Reply modules, node.Send(std::array<std::string_view, 2>{"MODULE", "LIST"}));
  abilities.has_modules = modules.is_error() || !modules.elements.empty();
  return abilities;
}

bool Abilities::CanRestore(const rdb::Value& value) const {
  // Field deadlines inside a payload could not be held.
  return !value.has_field_deadlines() && value.needed_version() <= rdb_version;
}

Result<std::string> Abilities::Objection(rdb::Value& value) const {
  if (value.kind() == rdb::Kind::kModule && !has_modules) {
    KF_ASSIGN(const std::string module, value.Module());
    return fmt::format("is of the module type {}, and the target has no modules", module);
  }
  if (value.kind() == rdb::Kind::kStream && version < resp::Version{5, 0}) {
    return fmt::format("is a stream, which {} cannot hold", product);
  }
  if (value.has_field_deadlines() && !field_deadlines) {
    FieldDeadlineFinder finder;
    KF_TRY(value.Decode(finder));
    if (finder.found)
      return fmt::format("has hash fields with deadlines, which {} cannot hold", product);
  }
  return std::string();
}

Status Abilities::CheckDb(Db source, Db target) const {
  if (target < databases) return {};
  return Error(
      Code::kFailed,
      "the source uses database {0}, but {1}; choose with --db-map {0}:0 or --exclude-db {0}",
      source,
      cluster ? fmt::format("a {} has only database 0", proxy ? "proxy" : "cluster")
              : fmt::format("the target has no database {}", target));
}

}  // namespace keyferry::migrate
