// resp::CommandScanner will not do here: it needs each command whole in memory, and is stricter
// about numbers than redis-check-aof, whose figures these must be.
#include "proxy/aof_tools/analysis.h"

#include <algorithm>
#include <cstdlib>

#include "core/base/text.h"
#include "core/rdb/reader.h"

namespace keyferry::aof_tools {
namespace {

constexpr size_t kMagicBytes = 8;
// redis-check-aof reads lines in pieces of these sizes, and takes the rest as the next line.
constexpr size_t kNumberLineBytes = 127;
constexpr size_t kAnnotationBytes = 1023;
// Enough of a command's name to tell MULTI and EXEC from all others.
constexpr uint64_t kNameBytes = 6;
constexpr std::string_view kLineEnd = "\r\n";

class Analyzer {
 public:
  Analyzer(io::ByteSource& file, uint64_t size) : input_(file, size), result_{.size = size} {}

  Result<Analysis> Run(uint64_t start) {
    input_.Seek(start);
    do {
      if (!in_transaction_) result_.ok_up_to = input_.position();
    } while (input_.ok() && left() > 0 && Record());
    KF_TRY(input_.status());
    if (in_transaction_ && result_.problem.empty()) {
      Problem("Reached EOF before reading EXEC for MULTI");
    }
    return result_;
  }

 private:
  [[nodiscard]] uint64_t left() const { return result_.size - input_.position(); }

  // These return false once there is a problem.
  bool Problem(std::string_view what) {
    result_.problem = fmt::format("0x{:16x}: {}", item_start_, what);
    return false;
  }

  bool Record() {
    item_start_ = input_.position();
    const auto first = static_cast<char>(input_.Byte());
    if (!input_.ok()) return false;
    input_.Seek(item_start_);
    if (first == '*') return Command();
    if (first != '#') return Problem("format error: this is neither a command nor an annotation");
    ReadLine(kAnnotationBytes);
    return true;
  }

  bool Command() {
    int64_t count = 0;
    if (!Number('*', count)) return false;
    for (int64_t index = 0; index < count; ++index) {
      if (!Argument(index == 0) || (index == 0 && !FollowTransaction())) return false;
    }
    return true;
  }

  bool Argument(bool is_name) {
    int64_t number = 0;
    if (!Number('$', number)) return false;
    if (number < 0) return Problem(fmt::format("Expected a length, got: {}", number));
    const auto size = static_cast<uint64_t>(number);
    item_start_ = input_.position();
    if (size + kLineEnd.size() > left()) {
      return Problem(
          fmt::format("Expected to read {} bytes, got {} bytes", size + kLineEnd.size(), left()));
    }
    const uint64_t kept = is_name ? std::min(size, kNameBytes) : 0;
    if (is_name) name_ = input_.Take(kept);
    input_.Skip(size - kept);
    return LineEnd(input_.Take(kLineEnd.size()));
  }

  bool FollowTransaction() {
    const std::string_view name = std::string_view(name_).substr(0, name_.find('\0'));
    if (EqualsIgnoreCase(name, "multi") && std::exchange(in_transaction_, true)) {
      return Problem("Unexpected MULTI");
    }
    if (EqualsIgnoreCase(name, "exec") && !std::exchange(in_transaction_, false)) {
      return Problem("Unexpected EXEC");
    }
    return true;
  }

  bool Number(char mark, int64_t& number) {
    item_start_ = input_.position();
    ReadLine(kNumberLineBytes);
    if (line_.empty()) return Problem("Reached EOF in the middle of a command");
    if (line_[0] != mark) {
      return Problem(
          fmt::format("Expected prefix '{}', got: '{}'", mark, Printable(line_.substr(0, 1))));
    }
    char* rest = nullptr;
    number = std::strtoll(line_.c_str() + 1, &rest, 10);
    return LineEnd(std::string_view(line_).substr(rest - line_.data(), kLineEnd.size()));
  }

  bool LineEnd(std::string_view bytes) {
    if (bytes != kLineEnd) {
      return Problem("Expected \\r\\n, got: " + (bytes.empty() ? "EOF" : Hex(bytes)));
    }
    ++result_.lines;
    return true;
  }

  void ReadLine(uint64_t limit) {
    line_.clear();
    for (limit = std::min(limit, left()); limit > 0 && !line_.ends_with('\n'); --limit) {
      line_.push_back(static_cast<char>(input_.Byte()));
    }
  }

  rdb::Input input_;
  Analysis result_;
  uint64_t item_start_ = 0;
  bool in_transaction_ = false;
  std::string line_;
  std::string name_;
};

}  // namespace

Result<bool> StartsWithRdb(io::ByteSource& file, uint64_t size) {
  if (size < kMagicBytes) return false;
  rdb::Input input(file, kMagicBytes, kMagicBytes);
  const std::string_view start = input.Take(kMagicBytes);
  KF_TRY(input.status());
  return rdb::LooksLikeRdb(start);
}

Result<uint64_t> CheckRdb(io::ByteSource& file) {
  rdb::Reader reader(file);
  rdb::Visitor ignore;
  while (true) {
    KF_ASSIGN(const rdb::Record* record, reader.Next());
    if (record->type == rdb::Record::Type::kEnd) return reader.position();
    if (record->type != rdb::Record::Type::kKey || reader.value().kind() == rdb::Kind::kModule) {
      continue;
    }
    const Status decoded = reader.value().Decode(ignore);
    if (!decoded.ok()) return decoded.In("key " + Quote(record->name));
  }
}

Result<Analysis> AnalyzeCommands(io::ByteSource& file, uint64_t start, uint64_t size) {
  return Analyzer(file, size).Run(start);
}

}  // namespace keyferry::aof_tools
