#include "proxy/aof/layout.h"

#include "proxy/aof/manifest.h"

namespace keyferry::aof {

std::string BaseName(uint64_t seq) { return fmt::format("appendonly.aof.{}{}", seq, kBaseSuffix); }

std::string IncrName(const Segment& segment) {
  const std::string joint =
      segment.joins_base == 0 ? "" : fmt::format(".from-{}", segment.joins_base);
  return fmt::format("appendonly.aof.{}{}{}", segment.seq, joint, kIncrSuffix);
}

std::vector<std::string> FileNames(const History& history) {
  std::vector<std::string> names;
  if (!history.base.dropped) names.push_back(BaseName(history.base.seq));
  for (const Segment& segment : history.segments) names.push_back(IncrName(segment));
  return names;
}

std::string ManifestText(const History& history, bool closed) {
  using Type = ManifestEntry::Type;
  // Redis refuses to start when a listed file is missing; with no manifest it would start empty.
  const std::string base = history.whole() ? BaseName(history.base.seq) : std::string(kGapName);
  Manifest manifest = {{base, static_cast<int64_t>(history.base.seq), Type::kBase}};
  for (const Segment& segment : history.segments) {
    if (segment.start.offset < history.base.offset) continue;
    manifest.push_back(
        {IncrName(segment), static_cast<int64_t>(segment.seq), Type::kIncr, segment.start.offset});
    if (closed || &segment != &history.segments.back()) {
      manifest.back().end_offset = segment.end.offset;
    }
  }
  return FormatManifest(manifest);
}

}  // namespace keyferry::aof
