#include "proxy/aof/scrubber.h"

#include <algorithm>

#include "proxy/aof/incr_file.h"
#include "proxy/aof/lost_file.h"

namespace keyferry::aof {
namespace {

// Syncs wait meanwhile.
constexpr uint64_t kBytesPerScrub = 16 << 20;

struct ExpectedFile {
  FileChecksum contents;
  bool closed = false;
};

std::map<std::string, ExpectedFile> ExpectedFiles(const Catalog& catalog) {
  std::map<std::string, ExpectedFile> files;
  if (const History* history = catalog.Readable()) {
    const Base& base = history->base;
    if (!base.dropped) files[BaseName(base.seq)] = {base.contents(), true};
    for (const Segment& segment : history->segments) {
      files[IncrName(segment)] = {segment.contents(), &segment != &history->segments.back()};
    }
  } else if (catalog.arrival) {
    files[BaseName(catalog.arrival->incoming.base_seq)] = {catalog.base_sums->whole()};
  }
  return files;
}

}  // namespace

Status Scrubber::Scrub() {
  std::unique_lock lock(catalog_.mutex);
  const Epoch epoch = catalog_.Snapshot().epoch;
  const auto expected = ExpectedFiles(catalog_);
  lock.unlock();
  std::erase_if(known_, [&](const auto& each) { return !expected.contains(each.first); });
  KF_ASSIGN(const auto entries, catalog_.files.List(catalog_.layout.aof_dir()));
  allowance_ = kBytesPerScrub;
  for (const auto& [name, file] : expected) {
    const auto entry = std::ranges::lower_bound(entries, name, {}, &io::DirEntry::name);
    const Status found = entry == entries.end() || entry->name != name
                             ? Status(Code::kGone, "it is missing")
                             : Inspect(*entry, file.contents, file.closed);
    if (found.ok()) continue;
    const Status outcome = EndIfDamaged(catalog_, epoch, name, found);
    return outcome.Is(Code::kGone) ? Status() : outcome;
  }
  return {};
}

Status Scrubber::Inspect(const io::DirEntry& entry, const FileChecksum& written, bool closed) {
  if (entry.size < written.bytes) {
    return Error(Code::kTruncated, "it has {} bytes, not {}", entry.size, written.bytes);
  }
  ScrubState& known = known_[entry.name];
  const auto last = std::exchange(known.entry, entry);
  // Our own writes make a file longer, and leave it the same file.
  const bool touched =
      last && (last->inode != entry.inode ||
               (last->modified != entry.modified && (known.closed || last->size >= entry.size)));
  // Until now, our own writes may have hidden another's.
  const bool newly_closed = closed && !known.closed;
  known.closed = closed;
  if (touched || newly_closed) {
    known.goal = written;
    known.checked = {};
  }
  if (!known.goal) return {};
  const FileChecksum goal = *known.goal;
  KF_TRY(ReadOn(entry.name, goal, known.checked));
  if (known.checked.bytes == goal.bytes) known.goal.reset();
  return {};
}

Status Scrubber::ReadOn(const std::string& name, const FileChecksum& goal, FileChecksum& checked) {
  const uint64_t end = std::min(goal.bytes, checked.bytes + allowance_);
  if (end == checked.bytes && end < goal.bytes) return {};
  allowance_ -= end - checked.bytes;
  KF_ASSIGN(const auto file, catalog_.files.Open(catalog_.layout.InAof(name), io::OpenMode::kRead));
  KF_ASSIGN(checked.crc, CrcOfRange(*file, checked.bytes, end, checked.crc));
  checked.bytes = end;
  if (end < goal.bytes) return {};
  return checked.crc == goal.crc ? CheckTrailer(*file, goal) : ChecksumMismatch();
}

}  // namespace keyferry::aof
