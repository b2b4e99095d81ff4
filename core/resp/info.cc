#include "core/resp/info.h"

#include "core/base/text.h"

namespace keyferry::resp {

Info::Info(std::string_view text) {
  for (std::string_view line : Split(text, '\n')) {
    if (line.ends_with('\r')) line.remove_suffix(1);
    const size_t colon = line.find(':');
    if (colon != std::string_view::npos) {
      fields_.emplace(line.substr(0, colon), line.substr(colon + 1));
    }
  }
}

std::string_view Info::Text(std::string_view name) const {
  const auto found = fields_.find(name);
  return found == fields_.end() ? std::string_view() : found->second;
}

std::optional<int64_t> Info::Number(std::string_view name) const { return ParseInt(Text(name)); }

std::string_view Info::Item(std::string_view name, std::string_view item) const {
  for (const std::string_view pair : Split(Text(name), ',')) {
    if (pair.starts_with(item) && pair.substr(item.size()).starts_with('=')) {
      return pair.substr(item.size() + 1);
    }
  }
  return {};
}

Version Info::version() const {
  if (ParseVersion(Text("valkey_version")) >= Version{9, 0}) return {7, 4};
  return ParseVersion(Text("redis_version"));
}

Version ParseVersion(std::string_view text) {
  const auto parts = Split(text, '.');
  const auto part = [&](size_t i) {
    return i < parts.size() ? ParseInt<int>(parts[i]).value_or(0) : 0;
  };
  return {part(0), part(1), part(2)};
}

std::string Info::product() const {
  const std::string_view valkey = Text("valkey_version");
  return valkey.empty() ? "Redis " + Printable(Text("redis_version"))
                        : "Valkey " + Printable(valkey);
}

std::map<Db, uint64_t> Info::key_counts() const {
  std::map<Db, uint64_t> counts;
  for (const auto& [name, value] : fields_) {
    if (!name.starts_with("db")) continue;
    const auto db = ParseInt<Db>(std::string_view(name).substr(2));
    const auto keys = ParseInt<uint64_t>(Item(name, "keys"));
    if (db && keys && *keys > 0) counts[*db] = *keys;
  }
  return counts;
}

}  // namespace keyferry::resp
