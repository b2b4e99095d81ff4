#include "proxy/aof_tools/freshness.h"

#include <algorithm>
#include <array>

#include "proxy/aof/incr_file.h"
#include "proxy/aof/rdb_head.h"

namespace keyferry::aof_tools {
namespace {

// Snapshots made for a replica carry it among their first fields.
std::string ReplicationIdIn(const Part& base) {
  const auto file = io::RealFileSystem().Open(base.path, io::OpenMode::kRead);
  return file.ok() ? aof::ReadRdbHead(**file).id : "";
}

// The offset of the last whole command or transaction. The file may hold more than the ledger
// knows of, or have been cut.
Result<Offset> CountOn(const aof::Segment& segment, const std::string& path, uint64_t size) {
  const aof::Mark& from = size >= segment.end.position ? segment.end : segment.start;
  KF_ASSIGN(auto file, io::RealFileSystem().Open(path, io::OpenMode::kRead));
  aof::IncrReader reader(std::move(file), from);
  reader.set_limit(std::max(size, from.position));
  Offset reached = from.offset;
  bool in_transaction = false;
  auto entry = reader.Next();
  for (; entry.ok() && *entry != nullptr; entry = reader.Next()) {
    in_transaction = aof::OpenAfter((*entry)->args, in_transaction);
    if (!in_transaction) reached = reader.mark().offset;
  }
  if (!entry.status().Is(Code::kDamaged)) KF_TRY(entry);
  return reached;
}

Status FindOffset(const Aof& aof, const Part& last, uint64_t size, Freshness& result) {
  const aof::Segment* segment = SegmentOf(aof, last);
  const std::optional<Offset>& start = last.entry.start_offset;
  if (last.entry.end_offset && (segment == nullptr || segment->end.position == size)) {
    result.evidence = Evidence::kEndOffset;
    result.offset = last.entry.end_offset;
  } else if (segment != nullptr) {
    result.evidence = Evidence::kLedger;
    KF_ASSIGN(result.offset, CountOn(*segment, last.path, size));
  } else if (start && start->value() <= aof::kMaxOffset) {
    result.evidence = Evidence::kStartPlusSize;
    result.offset = *start + static_cast<int64_t>(size);
  }
  return {};
}

// Whether `later` took over from `earlier` at or after the point that `earlier` reached.
bool Continues(const Freshness& later, const Freshness& earlier) {
  return later.history.previous_id == earlier.history.id &&
         earlier.offset <= later.history.previous_end;
}

std::optional<std::string> Doubt(const Freshness& winner, const Freshness& other) {
  const std::string both = fmt::format("{} and {} cannot be compared", winner.name, other.name);
  if (!other.offset) {
    return winner.offset
               ? fmt::format("{}: the second has no offsets, so it is ranked last", both)
               : fmt::format("{} by offset: file times decide, which copying resets", both);
  }
  const std::string& first = winner.history.id;
  const std::string& second = other.history.id;
  if (first.empty() || second.empty() || first == second || Continues(winner, other) ||
      Continues(other, winner)) {
    return std::nullopt;
  }
  return fmt::format("{}: their replication histories differ ({} and {})", both, first, second);
}

}  // namespace

std::string_view EvidenceName(Evidence evidence) {
  constexpr auto kNames =
      std::to_array<std::string_view>({"endoffset", "ledger", "startoffset+size", "mtime"});
  return kNames[static_cast<size_t>(evidence)];
}

Result<Freshness> FreshnessOf(const Aof& aof, std::string name) {
  Freshness result{.name = std::move(name), .whole = !aof.parts.empty()};
  if (aof.parts.empty()) return result;
  for (const Part& part : aof.parts) {
    result.changed = std::max(result.changed, part.changed);
    result.whole = result.whole && part.size;
  }
  if (aof.ledger && aof.ledger->history) {
    result.history = aof.ledger->history->source;
  } else {
    result.history.id = ReplicationIdIn(aof.parts.front());
  }
  const Part& last = aof.parts.back();
  if (last.size) KF_TRY(FindOffset(aof, last, *last.size, result));
  return result;
}

std::vector<std::string> Rank(std::vector<Freshness>& candidates) {
  std::ranges::stable_sort(candidates, std::greater(), [](const Freshness& candidate) {
    return std::pair(candidate.offset, candidate.changed);
  });
  std::vector<std::string> warnings;
  for (const Freshness& candidate : candidates) {
    if (!candidate.whole) warnings.push_back(candidate.name + " lacks files, and cannot be loaded");
    if (&candidate == &candidates.front()) continue;
    if (auto doubt = Doubt(candidates.front(), candidate)) warnings.push_back(std::move(*doubt));
  }
  return warnings;
}

}  // namespace keyferry::aof_tools
