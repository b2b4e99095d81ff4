#include "proxy/aof_tools/mend.h"

#include "core/rdb/input.h"
#include "proxy/aof/incr_file.h"

namespace keyferry::aof_tools {
namespace {

using io::OpenMode;
using io::RealFileSystem;

// What an earlier fix kept is never overwritten.
Result<std::string> UnusedSidePath(const std::string& path) {
  for (int number = 1;; ++number) {
    std::string side = fmt::format("{}.cut-{}", path, number);
    const auto existing = RealFileSystem().Open(side, OpenMode::kRead);
    if (existing.status().Is(Code::kGone)) return side;
    KF_TRY(existing);
  }
}

Status SaveTail(io::File& file, const Analysis& analysis, const std::string& path) {
  KF_ASSIGN(const auto side, RealFileSystem().Open(path, OpenMode::kCreate));
  rdb::Input input(file, analysis.size);
  input.Seek(analysis.ok_up_to);
  uint64_t written = 0;
  const rdb::PieceSink write = [&](std::string_view piece) {
    return side->WriteAt(std::exchange(written, written + piece.size()), piece);
  };
  KF_TRY(input.Pass(analysis.diff(), write));
  KF_TRY(side->Sync());
  return RealFileSystem().SyncDir(io::FolderOf(path));
}

// Blanks it where it stands. A new file would be ours, and perhaps closed to the server's user.
Status ForgetEndOffset(const std::string& manifest, Offset end) {
  KF_ASSIGN(const std::string text, RealFileSystem().ReadWhole(manifest, aof::kMaxManifestBytes));
  const std::string words = fmt::format(" endoffset {}", end.value());
  const size_t position = text.rfind(words);
  if (position == std::string::npos) return {};
  KF_ASSIGN(const auto file, RealFileSystem().Open(manifest, OpenMode::kUpdate));
  KF_TRY(file->WriteAt(position, std::string(words.size(), ' ')));
  return file->Sync();
}

}  // namespace

Result<std::string> CutTail(const Aof& aof, const Analysis& analysis) {
  const Part& last = aof.parts.back();
  KF_ASSIGN(const auto file, RealFileSystem().Open(last.path, OpenMode::kUpdate));
  KF_ASSIGN(const uint64_t size, file->Size());
  if (size != analysis.size) {
    return Error(Code::kFailed, "{} has changed since it was read; stop what writes to it",
                 last.path);
  }
  KF_ASSIGN(std::string side, UnusedSidePath(last.path));
  if (const Status saved = SaveTail(*file, analysis, side); !saved.ok()) {
    RealFileSystem().Remove(side).Ignore();
    return saved.In("nothing was cut, because the bytes could not be kept");
  }
  const aof::Segment* segment = SegmentOf(aof, last);
  const bool end_holds = segment != nullptr && segment->end.position == analysis.ok_up_to;
  if (last.entry.end_offset && !end_holds)
    KF_TRY(ForgetEndOffset(aof.path, *last.entry.end_offset));
  KF_TRY(file->Truncate(analysis.ok_up_to));
  KF_TRY(file->Sync());
  return side;
}

Status CompareWithLedger(const Aof& aof, const Part& part) {
  const aof::Segment* segment = SegmentOf(aof, part);
  if (segment == nullptr) return {};
  KF_ASSIGN(const auto file, RealFileSystem().Open(part.path, OpenMode::kRead));
  KF_ASSIGN(const uint64_t size, file->Size());
  if (size >= segment->end.position) {
    KF_ASSIGN(const uint64_t crc, aof::CrcOfRange(*file, 0, segment->end.position, 0));
    if (crc == segment->end.crc) return {};
  } else if (&part == &aof.parts.back()) {
    return {};
  }
  return Error(Code::kDamaged, "{} does not match the checksum in its ledger", part.path);
}

}  // namespace keyferry::aof_tools
