#include "core/client/key_prefix.h"

#include "core/resp/command_table.h"
#include "core/resp/encode.h"

namespace keyferry {

std::string KeyPrefix::OnTarget(std::string_view key) const {
  if (key.starts_with(kOwnPrefix)) return std::string(key);
  if (!removed) return std::string(text).append(key);
  return std::string(key.substr(key.starts_with(text) ? text.size() : 0));
}

std::optional<std::string> KeyPrefix::OnSource(std::string_view name) const {
  if (name.starts_with(kOwnPrefix)) return std::string(name);
  if (removed) return std::string(text).append(name);
  if (!name.starts_with(text)) return std::nullopt;
  return std::string(name.substr(text.size()));
}

void KeyPrefix::AppendRenamed(std::string& out, std::string_view bytes) const {
  if (empty()) {
    out += bytes;
    return;
  }
  thread_local resp::CommandScanner scanner;
  thread_local std::vector<std::string_view> keys;
  for (; scanner.Next(bytes) == resp::Scan::kDone; bytes.remove_prefix(scanner.raw().size())) {
    resp::GuessKeys(scanner.args(), keys);
    resp::AppendHeader(out, '*', static_cast<int64_t>(scanner.args().size()));
    // Keys come in the order of the arguments, and are views of the same bytes.
    auto key = keys.begin();
    for (const std::string_view arg : scanner.args()) {
      const bool is_key = key != keys.end() && key->data() == arg.data();
      if (is_key) ++key;
      is_key ? resp::AppendBulk(out, OnTarget(arg)) : resp::AppendBulk(out, arg);
    }
  }
}

}  // namespace keyferry
