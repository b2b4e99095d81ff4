// The command scanner, the checker of AOF files, and the parser of INFO.
#include <string>
#include <vector>

#include "core/base/text.h"
#include "core/io/file_system.h"
#include "core/resp/command.h"
#include "core/resp/info.h"
#include "proxy/aof_tools/analysis.h"
#include "tests/fuzz/fuzz.h"

namespace keyferry {
namespace {

struct Scanned {
  std::vector<std::vector<std::string>> commands;
  size_t consumed = 0;
  bool malformed = false;
  bool operator==(const Scanned&) const = default;
};

// The bytes arrive `step` at a time, and move each time as a growing buffer's do.
Scanned ScanAll(std::string_view bytes, size_t step) {
  Scanned result;
  resp::CommandScanner scanner;
  for (size_t arrived = 0;;) {
    const std::vector<char> moved(bytes.begin() + result.consumed, bytes.begin() + arrived);
    std::string_view rest(moved.data(), moved.size());
    resp::Scan scan = scanner.Next(rest);
    for (; scan == resp::Scan::kDone; scan = scanner.Next(rest)) {
      MUST(!scanner.raw().empty() && rest.starts_with(scanner.raw()));
      result.commands.emplace_back(scanner.args().begin(), scanner.args().end());
      result.consumed += scanner.raw().size();
      rest.remove_prefix(scanner.raw().size());
    }
    result.malformed = scan == resp::Scan::kMalformed;
    if (result.malformed || arrived == bytes.size()) return result;
    arrived = std::min(arrived + step, bytes.size());
  }
}

void CheckAsAof(std::string_view bytes) {
  io::MemorySource file(bytes);
  const auto whole = aof_tools::AnalyzeCommands(file, 0, bytes.size());
  MUST(whole.ok() && whole->ok_up_to <= bytes.size());
  MUST(whole->problem.empty() == (whole->diff() == 0));
  // What a fix leaves is valid.
  MUST(aof_tools::AnalyzeCommands(file, 0, whole->ok_up_to)->diff() == 0);
}

void ReadAsInfo(std::string_view bytes) {
  const resp::Info info(bytes);
  MUST(info.key_counts().size() <= bytes.size());
  MUST(info.Item("slave0", "offset").size() <= bytes.size());
  static_cast<void>(info.version());
  static_cast<void>(info.product());
}

}  // namespace

void Fuzz(std::string_view bytes) {
  MUST(ScanAll(bytes, bytes.size()) == ScanAll(bytes, 1 + bytes.size() % 7));
  CheckAsAof(bytes);
  ReadAsInfo(bytes);
  MUST(Printable(bytes).find_first_of("\r\n\x1b") == std::string::npos);
}

}  // namespace keyferry
