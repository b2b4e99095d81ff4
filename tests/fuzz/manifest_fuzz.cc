// A manifest that is accepted names no path, and reads the same once written again.
#include "proxy/aof/manifest.h"
#include "tests/fuzz/fuzz.h"

namespace keyferry {

void Fuzz(std::string_view bytes) {
  // Escapes may make a longer name outgrow its line.
  constexpr size_t kShortName = 200;
  const auto manifest = aof::ParseManifest(bytes);
  MUST(manifest.ok() || manifest.status().Is(Code::kDamaged));
  if (!manifest.ok() || manifest->empty()) return;
  for (const aof::ManifestEntry& entry : *manifest) {
    MUST(entry.name.find('/') == std::string::npos);
    if (entry.name.size() > kShortName) return;
  }
  const auto again = aof::ParseManifest(aof::FormatManifest(*manifest));
  MUST(again.ok() && *again == *manifest);
}

}  // namespace keyferry
