// The text of an INFO reply, and what it says of the server.
#pragma once

#include <compare>
#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <string_view>

#include "core/base/units.h"

namespace keyferry::resp {

// The Redis release whose behaviour a server has. Valkey counts as 7.2, and from 9.0, which has
// deadlines on hash fields, as 7.4.
struct Version {
  int major = 0;
  int minor = 0;
  int patch = 0;
  auto operator<=>(const Version&) const = default;
};

inline bool HasFieldDeadlines(Version server) { return server >= Version{7, 4}; }

// "7.0.15"; a part that is absent or no number counts as 0.
Version ParseVersion(std::string_view text);

class Info {
 public:
  Info() = default;
  explicit Info(std::string_view text);

  // Empty if absent.
  [[nodiscard]] std::string_view Text(std::string_view name) const;
  [[nodiscard]] std::optional<int64_t> Number(std::string_view name) const;
  // One item of a line such as "db0:keys=1,expires=0"; empty if absent.
  [[nodiscard]] std::string_view Item(std::string_view name, std::string_view item) const;

  [[nodiscard]] Version version() const;
  [[nodiscard]] bool valkey() const { return !Text("valkey_version").empty(); }
  // "Redis 7.0.15" or "Valkey 8.0.1".
  [[nodiscard]] std::string product() const;
  // Databases that hold keys, from the keyspace section.
  [[nodiscard]] std::map<Db, uint64_t> key_counts() const;

 private:
  std::map<std::string, std::string, std::less<>> fields_;
};

}  // namespace keyferry::resp
