// A ledger that is accepted reads the same once written again.
#include "core/base/crc64.h"
#include "proxy/aof/ledger.h"
#include "tests/fuzz/fuzz.h"

namespace keyferry {
namespace {

void Check(std::string_view bytes) {
  const auto ledger = aof::ParseLedger(bytes);
  if (!ledger.ok()) return;
  MUST(!ledger->history || !ledger->history->segments.empty());
  const std::string text = aof::FormatLedger(*ledger);
  const auto again = aof::ParseLedger(text);
  MUST(again.ok() && aof::FormatLedger(*again) == text);
}

}  // namespace

void Fuzz(std::string_view bytes) {
  Check(bytes);
  // Chance would never get past the checksum.
  Check(fmt::format("{}checksum {:016x}\n", bytes, Crc64(bytes)));
}

}  // namespace keyferry
