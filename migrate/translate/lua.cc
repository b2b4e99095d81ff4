#include "migrate/translate/lua.h"

#include <algorithm>
#include <cctype>
#include <map>
#include <span>
#include <string>
#include <vector>

#include "core/base/text.h"
#include "core/resp/command_table.h"

namespace keyferry::migrate {
namespace {

// Above this a script is not read, since some of the reading takes quadratic time.
constexpr size_t kMaxLuaTokens = 20000;
// Every release prints an integer this short alike.
constexpr size_t kMaxPlainDigits = 14;

struct LuaToken {
  enum class Kind { kName, kNumber, kString, kSign };
  Kind kind;
  std::string_view text;  // A string's has no quotes.

  [[nodiscard]] bool Is(std::string_view word) const {
    return kind != Kind::kString && text == word;
  }
};
using LuaTokens = std::span<const LuaToken>;

bool IsOneOf(std::string_view word, std::initializer_list<std::string_view> words) {
  return std::ranges::any_of(words, [&](auto each) { return EqualsIgnoreCase(word, each); });
}

// Takes "[[text]]" or "[==[text]==]", if `rest` starts with one.
std::optional<std::string_view> TakeLongBracket(std::string_view& rest) {
  const size_t second = rest.find_first_not_of('=', 1);
  if (!rest.starts_with('[') || second == std::string_view::npos || rest[second] != '[') return {};
  const std::string closing = "]" + std::string(second - 1, '=') + "]";
  const size_t end = std::min(rest.find(closing, second + 1), rest.size());
  const std::string_view text = rest.substr(second + 1, end - second - 1);
  rest.remove_prefix(std::min(end + closing.size(), rest.size()));
  return text;
}

LuaToken TakeToken(std::string_view& rest) {
  using Kind = LuaToken::Kind;
  if (const auto text = TakeLongBracket(rest)) return {Kind::kString, *text};
  const auto is_digit = [](unsigned char c) { return std::isdigit(c) != 0; };
  const auto in_word = [](unsigned char c) { return std::isalnum(c) != 0 || c == '_'; };
  Kind kind = Kind::kSign;
  size_t size = 1;
  if (rest[0] == '"' || rest[0] == '\'') {
    while (size < rest.size() && rest[size] != rest[0]) size += rest[size] == '\\' ? 2 : 1;
    const std::string_view text = rest.substr(1, size - 1);
    rest.remove_prefix(std::min(size + 1, rest.size()));
    return {Kind::kString, text};
  }
  if (IsOneOf(rest.substr(0, 2), {"..", "==", "<=", ">=", "~="})) {
    size = 2;
  } else if (is_digit(rest[0]) || (rest[0] == '.' && rest.size() > 1 && is_digit(rest[1]))) {
    kind = Kind::kNumber;
    while (size < rest.size() && (in_word(rest[size]) || rest[size] == '.')) ++size;
  } else if (in_word(rest[0])) {
    kind = Kind::kName;
    while (size < rest.size() && in_word(rest[size])) ++size;
  }
  const LuaToken token{kind, rest.substr(0, size)};
  rest.remove_prefix(size);
  return token;
}

std::vector<LuaToken> Tokenize(std::string_view rest) {
  std::vector<LuaToken> tokens;
  while (!rest.empty() && tokens.size() <= kMaxLuaTokens) {
    if (std::isspace(static_cast<unsigned char>(rest[0])) != 0) {
      rest.remove_prefix(1);
    } else if (rest.starts_with("--")) {
      rest.remove_prefix(2);
      if (!TakeLongBracket(rest)) rest.remove_prefix(std::min(rest.find('\n'), rest.size()));
    } else {
      tokens.push_back(TakeToken(rest));
    }
  }
  return tokens;
}

bool At(LuaTokens tokens, size_t index, std::string_view word) {
  return index < tokens.size() && tokens[index].Is(word);
}

// What stands between the bracket that `tokens` starts with and its match, split at its commas.
// `end` becomes the place after the match.
std::vector<LuaTokens> InBrackets(LuaTokens tokens, size_t& end) {
  std::vector<LuaTokens> parts;
  size_t start = 1;
  int depth = 0;
  for (end = 0; end < tokens.size();) {
    const LuaToken& token = tokens[end++];
    if (token.Is("(") || token.Is("[") || token.Is("{")) ++depth;
    if (token.Is(")") || token.Is("]") || token.Is("}")) --depth;
    if (depth > 1 || (depth == 1 && !token.Is(","))) continue;
    parts.push_back(tokens.subspan(start, std::max(end - 1, start) - start));
    start = end;
    if (depth <= 0) break;
  }
  return parts;
}

// How many tokens KEYS[...] takes at the start; 0 if it is not there.
size_t LengthOfKey(LuaTokens tokens) {
  if (!At(tokens, 0, "KEYS") || !At(tokens, 1, "[")) return 0;
  size_t end = 0;
  InBrackets(tokens.subspan(1), end);
  return end + 1;
}

class LuaReader {
 public:
  explicit LuaReader(LuaTokens tokens) : tokens_(tokens) {
    for (size_t i = 0; i < tokens_.size(); ++i) {
      if (tokens_[i].Is("=")) NoteAssignment(i);
    }
  }

  [[nodiscard]] bool KeepsToItsKeys() const {
    for (size_t i = 0; i < tokens_.size(); ++i) {
      const LuaToken& token = tokens_[i];
      if (token.kind != LuaToken::Kind::kName) continue;
      if (IsOneOf(token.text,
                  {"_G", "load", "loadstring", "getfenv", "setfenv", "rawget", "rawset"}) ||
          (token.Is("KEYS") && !OnlyReadsKeys(i)) || (token.Is("redis") && !CallKeepsToKeys(i))) {
        return false;
      }
    }
    return true;
  }

  [[nodiscard]] bool MayDiffer() const {
    return std::ranges::any_of(
               tokens_,
               [](const LuaToken& token) {
                 switch (token.kind) {
                   case LuaToken::Kind::kNumber:
                     return token.text.size() > kMaxPlainDigits || !ParseInt(token.text);
                   case LuaToken::Kind::kName:
                     return IsOneOf(token.text,
                                    {"math", "tonumber", "cjson", "cmsgpack", "struct", "bit",
                                     "pairs", "next", "tostring", "REDIS_VERSION"});
                   case LuaToken::Kind::kSign:
                     return IsOneOf(token.text, {"+", "*", "/", "%", "^"});
                   case LuaToken::Kind::kString:
                     break;
                 }
                 // Before 5.0 a script gets these replies sorted. Scores and sums are printed in
                 // many ways.
                 return IsOneOf(token.text, {"smembers", "sinter", "sunion", "sdiff", "hkeys",
                                             "hvals", "hgetall", "keys", "sort", "zscore",
                                             "zincrby", "withscores", "incrbyfloat", "hincrbyfloat",
                                             "dump", "object", "pfcount", "geopos", "geodist"});
               }) ||
           Subtracts();
  }

 private:
  // A name stands for a key if it is only ever given one, alone: "local name = KEYS[1]".
  void NoteAssignment(size_t sign) {
    const size_t length = LengthOfKey(tokens_.subspan(sign + 1));
    const size_t after = sign + 1 + length;
    const bool ends = after >= tokens_.size() || tokens_[after].Is(";") ||
                      (tokens_[after].kind == LuaToken::Kind::kName &&
                       !IsOneOf(tokens_[after].text, {"and", "or"}));
    const bool plain = length > 0 && ends && sign >= 2 && tokens_[sign - 2].Is("local");
    for (size_t name = sign; name-- > 0; --name) {
      const auto [entry, added] = is_key_.try_emplace(tokens_[name].text, plain);
      entry->second &= plain;
      if (name == 0 || !tokens_[name - 1].Is(",")) break;
    }
  }

  // A minus that is not the sign of a number.
  [[nodiscard]] bool Subtracts() const {
    for (size_t i = 1; i < tokens_.size(); ++i) {
      const bool is_sign = (tokens_[i - 1].Is(",") || tokens_[i - 1].Is("(")) &&
                           i + 1 < tokens_.size() && tokens_[i + 1].kind == LuaToken::Kind::kNumber;
      if (tokens_[i].Is("-") && !is_sign) return true;
    }
    return false;
  }

  [[nodiscard]] bool OnlyReadsKeys(size_t at) const {
    if (const size_t length = LengthOfKey(tokens_.subspan(at)); length > 0) {
      return !At(tokens_, at + length, "=");
    }
    return (at > 0 && tokens_[at - 1].Is("#")) ||
           (at > 1 && tokens_[at - 1].Is("(") &&
            IsOneOf(tokens_[at - 2].text, {"unpack", "ipairs"}));
  }

  [[nodiscard]] bool IsKey(LuaTokens argument) const {
    if (argument.size() == 1 && argument[0].kind == LuaToken::Kind::kName) {
      const auto found = is_key_.find(argument[0].text);
      return found != is_key_.end() && found->second;
    }
    const bool all_keys =
        argument.size() == 4 && At(argument, 0, "unpack") && At(argument, 2, "KEYS");
    return all_keys || (!argument.empty() && LengthOfKey(argument) == argument.size());
  }

  [[nodiscard]] bool CallKeepsToKeys(size_t at) const {
    if (!At(tokens_, at + 1, ".") || at + 2 >= tokens_.size()) return false;
    if (!IsOneOf(tokens_[at + 2].text, {"call", "pcall"})) return true;
    if (!At(tokens_, at + 3, "(")) return false;
    size_t end = 0;
    constexpr std::string_view kKey = "\1key";
    std::vector<std::string_view> words;
    for (const LuaTokens argument : InBrackets(tokens_.subspan(at + 3), end)) {
      const bool literal = argument.size() == 1 && (argument[0].kind == LuaToken::Kind::kString ||
                                                    argument[0].kind == LuaToken::Kind::kNumber);
      words.push_back(IsKey(argument) ? kKey : literal ? argument[0].text : "");
    }
    if (words.empty() || words[0].empty() || words[0] == kKey) return false;
    if (IsOneOf(words[0], {"publish", "ping", "echo", "time"})) return true;
    if (IsOneOf(words[0], {"move", "copy", "sort", "keys", "migrate"})) return false;
    std::vector<std::string_view> keys;
    resp::GuessKeys(words, keys);
    if (IsOneOf(words[0], {"sinter", "sunion", "sdiff"}))
      keys.assign(words.begin() + 1, words.end());
    // Where the count of keys is computed, they cannot be told from the other arguments.
    const resp::CommandSpec* spec = resp::FindCommand(words[0]);
    const auto count_at = static_cast<size_t>(spec != nullptr ? spec->count_at : 0);
    if (count_at > 0 && (count_at >= words.size() || !ParseInt(words[count_at]))) return false;
    return !keys.empty() && std::ranges::count(keys, kKey) == std::ssize(keys);
  }

  LuaTokens tokens_;
  std::map<std::string_view, bool> is_key_;
};

}  // namespace

LuaReading ReadLua(std::string_view script) {
  const std::vector<LuaToken> tokens = Tokenize(script);
  if (tokens.size() > kMaxLuaTokens) return {};
  const LuaReader reader(tokens);
  return {reader.KeepsToItsKeys(), reader.MayDiffer()};
}

}  // namespace keyferry::migrate
