#include "proxy/gateway/session/verb.h"

#include <algorithm>
#include <array>
#include <cmath>

#include "core/base/text.h"
#include "core/resp/encode.h"
#include "core/resp/frame_scanner.h"

namespace keyferry::gateway {
namespace {

using enum Verb;

struct NamedVerb {
  std::string_view name;
  Verb verb;
  size_t least_args = 1;  // With fewer, the server's refusal is all that happens.
  std::string_view subcommand;
};

constexpr NamedVerb kVerbs[] = {
    {"ping", kPing},
    {"multi", kMulti},
    {"exec", kExec},
    {"evalsha", kEvalSha, 2},
    {"evalsha_ro", kEvalSha, 2},
    {"eval", kEval, 2},
    {"eval_ro", kEval, 2},
    {"discard", kDiscard},
    {"watch", kWatch},
    {"unwatch", kUnwatch},
    {"blpop", kBlocking, 3},
    {"brpop", kBlocking, 3},
    {"brpoplpush", kBlocking, 3},
    {"blmove", kBlocking, 3},
    {"blmpop", kBlocking, 3},
    {"bzpopmin", kBlocking, 3},
    {"bzpopmax", kBlocking, 3},
    {"bzmpop", kBlocking, 3},
    {"xread", kBlocking, 3},
    {"xreadgroup", kBlocking, 3},
    {"wait", kWait, 3},
    {"waitaof", kWait, 3},
    {"reset", kReset},
    {"quit", kQuit},
    {"auth", kAuth, 2},
    {"hello", kHello},
    {"select", kSelect, 2},
    {"readonly", kReadOnly},
    {"readwrite", kReadWrite},
    {"subscribe", kSubscribe, 2},
    {"psubscribe", kPatternSubscribe, 2},
    {"ssubscribe", kShardSubscribe, 2},
    {"unsubscribe", kUnsubscribe},
    {"punsubscribe", kPatternUnsubscribe},
    {"sunsubscribe", kShardUnsubscribe},
    {"scan", kScan, 2},
    {"hscan", kScan, 3},
    {"sscan", kScan, 3},
    {"zscan", kScan, 3},
    {"client", kClientSetting, 3, "setname"},
    {"client", kClientSetting, 3, "setinfo"},
    {"client", kClientSetting, 3, "no-evict"},
    {"client", kClientSetting, 3, "no-touch"},
    {"client", kClientSetting, 3, "capa"},
    {"client", kClientTracking, 3, "tracking"},
    {"client", kClientCaching, 3, "caching"},
    {"client", kClientReply, 3, "reply"},
    {"client", kClientId, 2, "id"},
    {"client", kClientById, 3, "unblock"},
    {"client", kClientById, 3, "kill"},
    {"script", kScriptLoad, 3, "load"},
    {"script", kScriptFlush, 2, "flush"},
    {"script", kUnmovable, 2, "debug"},
    {"cluster", kClusterSlots, 2, "slots"},
    {"cluster", kClusterShards, 2, "shards"},
    {"cluster", kClusterNodes, 2, "nodes"},
    {"cluster", kClusterNodes, 2, "replicas"},
    {"cluster", kClusterNodes, 2, "slaves"},
    {"monitor", kMonitor},
    {"sync", kUnmovable},
    {"psync", kUnmovable},
    {"replconf", kUnmovable},
};

constexpr uint32_t InitialBit(std::string_view name) { return 1U << (name[0] & 31); }

// By a name's length, so that most commands are passed over without a comparison.
constexpr auto kInitials = [] {
  std::array<uint32_t, 16> initials{};
  for (const NamedVerb& named : kVerbs) initials.at(named.name.size()) |= InitialBit(named.name);
  return initials;
}();

bool ReadsStreams(std::string_view name) { return ToLower(name[0]) == 'x'; }

// Among the options of XREAD or XREADGROUP. 0 if it is not there, or has nothing after it.
size_t FindStreamOption(const auto& command, std::string_view option) {
  for (size_t at = 1; at + 1 < command.size();) {
    const auto is = [&](std::string_view word) { return EqualsIgnoreCase(command[at], word); };
    if (is(option)) return at;
    if (is("streams")) break;
    at += is("group") ? 3 : is("noack") ? 1 : 2;
  }
  return 0;
}

bool IsInlineBlank(char c) { return c == ' ' || (c >= '\t' && c <= '\r'); }

char TakeEscaped(std::string_view& line) {
  if (line.size() >= 3 && line[0] == 'x') {
    if (const auto byte = ParseInt<uint8_t>(line.substr(1, 2), 16)) {
      line.remove_prefix(3);
      return static_cast<char>(*byte);
    }
  }
  const char letter = line[0];
  line.remove_prefix(1);
  const size_t known = std::string_view("nrtba").find(letter);
  return known == std::string_view::npos ? letter : std::string_view("\n\r\t\b\a")[known];
}

bool TakeInlineWord(std::string_view& line, std::string& word) {
  char quote = 0;
  while (!line.empty()) {
    const char c = line[0];
    line.remove_prefix(1);
    if (quote == 0 && (c == ' ' || c == '\t' || c == '\r' || c == '\n')) return true;
    if (quote != 0 && c == quote) return line.empty() || IsInlineBlank(line[0]);
    if (quote == 0 && (c == '"' || c == '\'')) {
      quote = c;
    } else if (c == '\\' && !line.empty() && (quote == '"' || (quote == '\'' && line[0] == '\''))) {
      word += TakeEscaped(line);
    } else {
      word += c;
    }
  }
  return quote == 0;
}

}  // namespace

Verb VerbOf(resp::Args args) {
  const std::string_view name = args.empty() ? "" : args[0];
  if (name.empty() || name.size() >= kInitials.size() ||
      (kInitials[name.size()] & InitialBit(name)) == 0)
    return kPlain;
  for (const NamedVerb& named : kVerbs) {
    if (!EqualsIgnoreCase(name, named.name) || args.size() < named.least_args ||
        (!named.subcommand.empty() && !EqualsIgnoreCase(args[1], named.subcommand)))
      continue;
    return ReadsStreams(name) && FindStreamOption(args, "block") == 0 ? kPlain : named.verb;
  }
  return kPlain;
}

std::optional<Words> SplitInline(std::string_view line) {
  // Redis does not look for the end of a line beyond a zero byte.
  if (line.find('\0') != std::string_view::npos) return std::nullopt;
  for (Words words;;) {
    while (!line.empty() && IsInlineBlank(line[0])) line.remove_prefix(1);
    if (line.empty()) return words;
    if (!TakeInlineWord(line, words.emplace_back())) return std::nullopt;
  }
}

std::vector<std::string_view> LeadingArgs(std::string_view bytes) {
  std::vector<std::string_view> args;
  resp::Header header;
  if (resp::ScanHeader(bytes, header) != resp::Scan::kDone) return args;
  bytes.remove_prefix(header.size);
  while (args.size() < 3 && resp::ScanHeader(bytes, header) == resp::Scan::kDone &&
         header.length >= 0 && header.size + header.length + 2 <= bytes.size()) {
    args.push_back(bytes.substr(header.size, header.length));
    bytes.remove_prefix(header.size + header.length + 2);
  }
  return args;
}

void AppendWords(std::string& out, const Words& words) {
  resp::AppendHeader(out, '*', std::ssize(words));
  for (const std::string& word : words) resp::AppendBulk(out, word);
}

void ShortenTimeout(Words& command, Millis elapsed, bool whole_seconds) {
  const auto is = [&](std::string_view name) { return EqualsIgnoreCase(command[0], name); };
  const bool streams = ReadsStreams(command[0]);
  std::string& timeout = streams ? command[FindStreamOption(command, "block") + 1]
                         : is("blmpop") || is("bzmpop") ? command[1]
                                                        : command.back();
  if (streams || is("wait") || is("waitaof")) {
    if (const int64_t given = ParseInt(timeout).value_or(0); given > 0)
      timeout = std::to_string(std::max<int64_t>(given - elapsed.count(), 1));
    return;
  }
  constexpr double kLongestSeconds = 1e12;
  const double given = std::strtod(timeout.c_str(), nullptr);
  if (!(given > 0 && given < kLongestSeconds)) return;
  // A server cuts a timeout down to whole milliseconds, and none at all means for ever.
  const double left = std::max(given - std::chrono::duration<double>(elapsed).count(), 0.002);
  timeout = whole_seconds ? fmt::format("{:.0f}", std::ceil(left)) : fmt::format("{:.3f}", left);
}

std::vector<std::pair<size_t, size_t>> StreamsReadFromNow(const Words& command) {
  std::vector<std::pair<size_t, size_t>> found;
  const size_t option =
      EqualsIgnoreCase(command[0], "xread") ? FindStreamOption(command, "streams") : 0;
  const size_t streams = option == 0 ? 0 : (command.size() - option - 1) / 2;
  for (size_t key = option + 1; key <= option + streams; ++key) {
    if (command[key + streams] == "$") found.emplace_back(key, key + streams);
  }
  return found;
}

}  // namespace keyferry::gateway
