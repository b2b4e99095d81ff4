#include "proxy/aof/manifest.h"

#include <algorithm>

#include "core/base/text.h"

namespace keyferry::aof {
namespace {

using Type = ManifestEntry::Type;

constexpr size_t kMaxLineBytes = 1024;
constexpr std::string_view kSpaces = " \t\r\n";
// The letter after a backslash, and at the same index the byte that it stands for.
constexpr std::string_view kEscapeLetters = "nrtab\\\"";
constexpr std::string_view kEscapedBytes = "\n\r\t\a\b\\\"";

Status Damaged(std::string_view problem) { return {Code::kDamaged, std::string(problem)}; }
bool IsSpace(char c) { return kSpaces.find(c) != std::string_view::npos; }

// `rest` starts just after a backslash, and is not empty.
char TakeEscape(std::string_view& rest) {
  if (rest[0] == 'x' && rest.size() >= 3) {
    if (const auto byte = ParseInt<uint8_t>(rest.substr(1, 2), 16)) {
      rest.remove_prefix(3);
      return static_cast<char>(*byte);
    }
  }
  const char letter = rest[0];
  rest.remove_prefix(1);
  const size_t known = kEscapeLetters.find(letter);
  return known == std::string_view::npos ? letter : kEscapedBytes[known];
}

Result<std::string> TakeWord(std::string_view& rest) {
  std::string word;
  char quote = 0;
  while (!rest.empty() && (quote != 0 || !IsSpace(rest[0]))) {
    const char c = rest[0];
    rest.remove_prefix(1);
    if (quote == 0 && (c == '"' || c == '\'')) {
      quote = c;
    } else if (quote != 0 && c == quote) {
      if (!rest.empty() && !IsSpace(rest[0])) return Damaged("text follows a closing quote");
      return word;
    } else if (c == '\\' && !rest.empty() && (quote == '"' || (quote != 0 && rest[0] == quote))) {
      word += TakeEscape(rest);
    } else {
      word += c;
    }
  }
  if (quote != 0) return Damaged("a quote is not closed");
  return word;
}

Result<std::vector<std::string>> SplitWords(std::string_view line) {
  std::vector<std::string> words;
  for (;;) {
    line.remove_prefix(std::min(line.find_first_not_of(kSpaces), line.size()));
    if (line.empty()) return words;
    KF_ASSIGN(std::string word, TakeWord(line));
    words.push_back(std::move(word));
  }
}

Status ReadOffset(std::string_view text, std::optional<Offset>& offset) {
  const auto number = ParseInt(text);
  if (!number) return Damaged("an offset is not a number");
  offset = Offset(*number);
  return {};
}

Result<ManifestEntry> ParseLine(std::string_view line) {
  if (line.size() >= kMaxLineBytes) return Damaged("the line is over 1024 bytes");
  KF_ASSIGN(const auto words, SplitWords(line));
  if (words.size() % 2 != 0) return Damaged("a key has no value");
  ManifestEntry entry;
  char type = 0;
  for (size_t i = 0; i < words.size(); i += 2) {
    const std::string& key = words[i];
    const std::string& value = words[i + 1];
    if (EqualsIgnoreCase(key, "file")) entry.name = value;
    if (EqualsIgnoreCase(key, "seq")) entry.seq = ParseInt(value).value_or(0);
    if (EqualsIgnoreCase(key, "type")) type = value.empty() ? '\0' : value[0];
    if (EqualsIgnoreCase(key, "startoffset")) KF_TRY(ReadOffset(value, entry.start_offset));
    if (EqualsIgnoreCase(key, "endoffset")) KF_TRY(ReadOffset(value, entry.end_offset));
  }
  if (entry.name.empty() || entry.seq == 0 || type == 0) {
    return Damaged("a file, a seq other than 0 and a type are needed");
  }
  if (entry.name.find_first_of(std::string_view("/\\\0", 3)) != std::string::npos) {
    return Damaged("the file is a path, not a name");
  }
  if (type != 'b' && type != 'h' && type != 'i') return Damaged("the type is not b, h or i");
  entry.type = static_cast<Type>(type);
  return entry;
}

std::string QuoteName(std::string_view name) {
  std::string escaped;
  for (const char c : name) {
    if (const size_t known = kEscapedBytes.find(c); known != std::string_view::npos) {
      escaped += {'\\', kEscapeLetters[known]};
    } else if (c < ' ' || c > '~') {
      escaped += "\\x" + Hex({&c, 1});
    } else {
      escaped += c;
    }
  }
  const bool plain = escaped == name && name.find_first_of(" '") == std::string_view::npos;
  return plain ? escaped : '"' + escaped + '"';
}

}  // namespace

Result<Manifest> ParseManifest(std::string_view text) {
  if (text.empty()) return Damaged("the manifest is empty");
  Manifest manifest;
  bool has_base = false;
  int64_t incr_seq = 0;
  for (size_t number = 1; !text.empty(); ++number) {
    const size_t end = text.find('\n');
    const std::string_view line = text.substr(0, end);
    text.remove_prefix(std::min(line.size() + 1, text.size()));
    if (line.starts_with('#')) continue;
    const std::string where = fmt::format("manifest line {}", number);
    if (end == std::string_view::npos) return Damaged("the line has no end").In(where);
    KF_ASSIGN(ManifestEntry entry, ParseLine(line).In(where));
    if (entry.type == Type::kBase && std::exchange(has_base, true)) {
      return Damaged("there is a second base").In(where);
    }
    if (entry.type == Type::kIncr && std::exchange(incr_seq, entry.seq) >= entry.seq) {
      return Damaged("seq does not rise").In(where);
    }
    manifest.push_back(std::move(entry));
  }
  return manifest;
}

std::string FormatManifest(const Manifest& manifest) {
  std::string text;
  for (const ManifestEntry& entry : manifest) {
    text += fmt::format("file {} seq {} type {}", QuoteName(entry.name), entry.seq,
                        static_cast<char>(entry.type));
    if (entry.start_offset) text += fmt::format(" startoffset {}", entry.start_offset->value());
    if (entry.end_offset) text += fmt::format(" endoffset {}", entry.end_offset->value());
    text += '\n';
  }
  return text;
}

}  // namespace keyferry::aof
