#include "proxy/aof/ledger.h"

#include <algorithm>
#include <cctype>
#include <functional>

#include "core/base/crc64.h"
#include "core/base/text.h"

namespace keyferry::aof {
namespace {

constexpr std::string_view kMagic = "keyferry-ledger ";
constexpr size_t kIdLength = 40;

std::string ChecksumLine(std::string_view body) {
  return fmt::format("checksum {:016x}\n", Crc64(body));
}

// A line is a word and then "name=value" fields in a fixed order. LineWriter and LineReader take
// the same calls, so that one Fields function per record defines both directions.
class LineWriter {
 public:
  explicit LineWriter(std::string& out) : out_(out) {}

  static int64_t version() { return kFormatVersion; }
  void Field(std::string_view name, const std::string& id) { Put(name, id); }
  void Field(std::string_view name, Offset offset) { Put(name, offset.value()); }
  void Field(std::string_view name, WallTime time) { Put(name, ToUnixMs(time)); }
  void Field(std::string_view name, Epoch epoch) { Bits(name, static_cast<uint64_t>(epoch)); }
  void Field(std::string_view name, std::unsigned_integral auto number) {
    Put(name, uint64_t{number});
  }
  void Field(std::string_view name, std::optional<uint64_t> number) {
    Put(name, number ? std::to_string(*number) : "");
  }
  void FileName(const std::string& file) { Put("file", file); }
  void Bits(std::string_view name, uint64_t bits) { Put(name, fmt::format("{:016x}", bits)); }

 private:
  void Put(std::string_view name, const auto& value) { out_ += fmt::format(" {}={}", name, value); }

  std::string& out_;
};

class LineReader {
 public:
  LineReader(std::string_view line, int64_t version)
      : version_(version), rest_(line), word_(TakeWord()) {}

  [[nodiscard]] int64_t version() const { return version_; }
  [[nodiscard]] std::string_view word() const { return word_; }
  [[nodiscard]] bool good() const { return good_ && rest_.empty(); }

  void Field(std::string_view name, std::string& id) {
    id = Take(name);
    good_ &= id.empty() || IsReplicationId(id);
  }
  void Field(std::string_view name, Offset& offset) {
    offset = Offset(static_cast<int64_t>(Number(Take(name), kMaxOffset)));
  }
  void Field(std::string_view name, WallTime& time) {
    time = FromUnixMs(static_cast<int64_t>(Number(Take(name), kMaxOffset)));
  }
  void Field(std::string_view name, Epoch& epoch) {
    uint64_t bits = 0;
    Bits(name, bits);
    epoch = Epoch{bits};
  }
  template <std::unsigned_integral Int>
  void Field(std::string_view name, Int& number) {
    const auto limit = std::min<uint64_t>(std::numeric_limits<Int>::max(), kMaxOffset);
    number = static_cast<Int>(Number(Take(name), limit));
  }
  void Field(std::string_view name, std::optional<uint64_t>& number) {
    const std::string_view text = Take(name);
    if (!text.empty()) number = Number(text, kMaxOffset);
  }
  void FileName(std::string& file) {
    file = Take("file");
    good_ &= !file.empty() && file.find('/') == std::string::npos;
  }
  void Bits(std::string_view name, uint64_t& bits) {
    const auto value = ParseInt<uint64_t>(Take(name), 16);
    good_ &= value.has_value();
    bits = value.value_or(0);
  }

 private:
  std::string_view TakeWord() {
    const std::string_view word = rest_.substr(0, rest_.find(' '));
    rest_.remove_prefix(std::min(word.size() + 1, rest_.size()));
    return word;
  }
  std::string_view Take(std::string_view name) {
    const std::string_view field = TakeWord();
    good_ &= field.starts_with(name) && field.substr(name.size()).starts_with('=');
    return good_ ? field.substr(name.size() + 1) : "";
  }
  uint64_t Number(std::string_view text, uint64_t limit) {
    const auto value = ParseInt<uint64_t>(text);
    good_ &= value && *value <= limit;
    return good_ ? value.value_or(0) : 0;
  }

  int64_t version_;
  std::string_view rest_;
  std::string_view word_;
  bool good_ = true;
};

// A `Wanted`, const or not.
template <typename T, typename Wanted>
concept A = std::same_as<std::remove_const_t<T>, Wanted>;

void Fields(auto& line, A<Ledger> auto& ledger) {
  line.Field("full_syncs", ledger.full_syncs);
  line.Field("last_base", ledger.last_base_seq);
  line.Field("last_incr", ledger.last_incr_seq);
  line.Field("closed", ledger.closed);
  line.Field("received", ledger.received);
  line.Field("durable", ledger.durable);
}

void Fields(auto& line, A<StreamPoint> auto& point) {
  line.Field("epoch", point.epoch);
  line.Field("offset", point.offset);
}

void Fields(auto& line, A<Identity> auto& identity) {
  line.Field("id", identity.id);
  line.Field("previous_id", identity.previous_id);
  line.Field("previous_end", identity.previous_end);
}

void Fields(auto& line, A<History> auto& history) {
  line.Field("epoch", history.epoch);
  line.Field("ended", history.ended);
  Fields(line, history.source);
}

void Fields(auto& line, A<Base> auto& base) {
  line.Field("seq", base.seq);
  line.Field("bytes", base.bytes);
  line.Bits("crc", base.crc);
  line.Field("offset", base.offset);
  line.Field("served", base.served);
  line.Field("db", base.db);
  line.Field("dropped", base.dropped);
  if (line.version() >= 2) line.Bits("trailer", base.trailer);
}

void Fields(auto& line, A<KeyCount> auto& count) {
  line.Field("keys", count.keys);
  line.Field("offset", count.offset);
  line.Field("id", count.id);
}

void Fields(auto& line, A<RetiredEntry> auto& entry) {
  line.FileName(entry.name);
  line.Field("bytes", entry.contents.bytes);
  line.Bits("crc", entry.contents.crc);
  line.Bits("trailer", entry.contents.trailer);
}

void Fields(auto& line, A<ResetRecord> auto& reset) {
  line.Field("held_keys", reset.held_keys);
  line.Field("source_keys", reset.source_keys);
  line.Field("accepted", reset.accepted);
}

void Fields(auto& line, A<Mark> auto& mark) {
  line.Field("offset", mark.offset);
  line.Field("served", mark.served);
  line.Field("position", mark.position);
  line.Field("db", mark.db);
  line.Field("time", mark.source_time);
  line.Bits("crc", mark.crc);
}

void Fields(auto& line, A<Segment> auto& segment) {
  line.Field("seq", segment.seq);
  line.Field("joins_base", segment.joins_base);
  Fields(line, segment.start);
}

void Fields(auto& line, A<Incoming> auto& incoming) {
  line.Field("epoch", incoming.epoch);
  line.Field("base", incoming.base_seq);
  line.Field("incr", incoming.incr_seq);
  line.Field("id", incoming.origin.id);
  line.Field("offset", incoming.origin.offset);
  line.Field("db", incoming.origin.db);
  line.Field("bytes", incoming.origin.total_bytes);
  line.Field("time", incoming.origin.source_time);
}

void AppendLine(std::string& out, std::string_view word, const auto& record) {
  out += word;
  LineWriter line(out);
  Fields(line, record);
  out += '\n';
}

bool ReadHistoryLine(LineReader& line, History& history) {
  if (line.word() == "served") {
    Fields(line, history.served.emplace());
  } else if (line.word() == "count") {
    Fields(line, history.count.emplace());
  } else if (line.word() == "base") {
    Fields(line, history.base);
  } else if (line.word() == "incr") {
    Fields(line, history.segments.emplace_back());
  } else if (line.word() == "end" && !history.segments.empty()) {
    Fields(line, history.segments.back().end);
  } else if (line.word() == "mark") {
    Fields(line, history.marks.emplace_back());
  } else {
    return false;
  }
  return line.good();
}

bool ReadLine(std::string_view text, int64_t version, Ledger& ledger) {
  LineReader line(text, version);
  if (line.word() == "folder") {
    Fields(line, ledger);
  } else if (line.word() == "applied") {
    Fields(line, ledger.applied.emplace());
  } else if (line.word() == "incoming") {
    Fields(line, ledger.incoming.emplace());
  } else if (line.word() == "retired") {
    Fields(line, ledger.retired.emplace_back());
  } else if (line.word() == "reset") {
    Fields(line, ledger.reset.emplace());
  } else if (line.word() == "history") {
    Fields(line, ledger.history.emplace());
  } else {
    return ledger.history && ReadHistoryLine(line, *ledger.history);
  }
  return line.good();
}

bool InOrder(const Mark& a, const Mark& b) { return a.offset <= b.offset && a.served <= b.served; }

bool Consistent(const History& history) {
  if (history.epoch == Epoch::kNone || history.base.seq == 0 || history.segments.empty()) {
    return false;
  }
  const Mark* previous = nullptr;
  for (const Segment& segment : history.segments) {
    if (segment.seq == 0 || segment.start.position > segment.end.position) return false;
    if (!InOrder(segment.start, segment.end)) return false;
    if (previous != nullptr &&
        !(InOrder(*previous, segment.start) && InOrder(segment.start, *previous))) {
      return false;
    }
    previous = &segment.end;
  }
  return history.base.offset <= history.end().offset &&
         std::ranges::adjacent_find(history.marks, std::not_fn(InOrder)) == history.marks.end();
}

Result<int64_t> ReadVersion(std::string_view line) {
  const auto version =
      line.starts_with(kMagic) ? ParseInt(line.substr(kMagic.size())) : std::nullopt;
  if (!version || *version < 1) return Error(Code::kDamaged, "this is not a keyferry ledger");
  if (*version <= kFormatVersion) return *version;
  return Error(Code::kFailed,
               "the ledger has format {}, newer than format {} that this keyferry reads; use the "
               "keyferry that wrote it, or another folder",
               *version, kFormatVersion);
}

}  // namespace

Result<Ledger> ParseLedger(std::string_view text) {
  // The version comes first: a newer format may have another kind of checksum.
  KF_ASSIGN(const int64_t version, ReadVersion(text.substr(0, text.find('\n'))));
  const size_t body_size = text.size() - std::min(text.size(), ChecksumLine("").size());
  std::string_view body = text.substr(0, body_size);
  if (!body.ends_with('\n') || text.substr(body_size) != ChecksumLine(body)) {
    return Error(Code::kDamaged, "the ledger's checksum does not match");
  }
  body.remove_prefix(body.find('\n') + 1);
  Ledger ledger;
  for (size_t number = 2; !body.empty(); ++number) {
    const std::string_view line = body.substr(0, body.find('\n'));
    if (!ReadLine(line, version, ledger))
      return Error(Code::kDamaged, "ledger line {} is wrong", number);
    body.remove_prefix(line.size() + 1);
  }
  if (ledger.history && !Consistent(*ledger.history)) {
    return Error(Code::kDamaged, "the ledger's files do not form one stream");
  }
  return ledger;
}

std::string FormatLedger(const Ledger& ledger) {
  std::string text = fmt::format("{}{}\n", kMagic, kFormatVersion);
  AppendLine(text, "folder", ledger);
  if (ledger.applied) AppendLine(text, "applied", *ledger.applied);
  if (ledger.incoming) AppendLine(text, "incoming", *ledger.incoming);
  for (const RetiredEntry& entry : ledger.retired) AppendLine(text, "retired", entry);
  if (ledger.reset) AppendLine(text, "reset", *ledger.reset);
  if (ledger.history) {
    const History& history = *ledger.history;
    AppendLine(text, "history", history);
    if (history.served) AppendLine(text, "served", *history.served);
    if (history.count) AppendLine(text, "count", *history.count);
    AppendLine(text, "base", history.base);
    for (const Segment& segment : history.segments) {
      AppendLine(text, "incr", segment);
      AppendLine(text, "end", segment.end);
    }
    for (const Mark& mark : history.marks) AppendLine(text, "mark", mark);
  }
  return text + ChecksumLine(text);
}

std::optional<Offset> ParseOffset(std::string_view text) {
  const auto number = ParseInt(text);
  if (!number || *number < 0 || *number > kMaxOffset / 2) return std::nullopt;
  return Offset(*number);
}

bool IsReplicationId(std::string_view text) {
  return text.size() == kIdLength &&
         std::ranges::all_of(text, [](unsigned char c) { return std::isalnum(c) != 0; });
}

}  // namespace keyferry::aof
