#include "core/client/key_prefix.h"

#include "core/resp/command_table.h"
#include "core/resp/encode.h"

namespace keyferry {

Slot SlotOf(std::string_view prefix, std::string_view key) {
  if (prefix.empty() || key.starts_with(kOwnPrefix)) return SlotOf(key);
  return SlotOf(std::string(prefix).append(key));
}

void AppendPrefixed(std::string& out, std::string_view prefix, std::string_view bytes) {
  if (prefix.empty()) {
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
      const std::string_view before = is_key && !arg.starts_with(kOwnPrefix) ? prefix : "";
      resp::AppendHeader(out, '$', static_cast<int64_t>(before.size() + arg.size()));
      out.append(before).append(arg).append("\r\n");
    }
  }
}

bool StripPrefix(std::string_view prefix, std::string_view& key) {
  if (key.starts_with(kOwnPrefix)) return true;
  if (!key.starts_with(prefix)) return false;
  key.remove_prefix(prefix.size());
  return true;
}

}  // namespace keyferry
