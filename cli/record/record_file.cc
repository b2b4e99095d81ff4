#include "cli/record/record_file.h"

#include <openssl/sha.h>

#include "cli/control/json.h"
#include "core/base/text.h"
#include "core/io/file_system.h"

namespace keyferry::cli {
namespace {

std::string RecordPath(const std::string& dir) { return dir + "/keyferry.record"; }

}  // namespace

Status AppendToRecord(const std::string& dir, const RecordEvent& event) {
  io::FileSystem& files = io::RealFileSystem();
  KF_ASSIGN(const auto file, files.Open(RecordPath(dir), io::OpenMode::kUpdate));
  KF_ASSIGN(const uint64_t size, file->Size());
  // A crash may have left half a line.
  std::string last = "\n";
  if (size > 0) KF_TRY(file->ReadExactly(size - 1, last));
  const std::string line = (last == "\n" ? "" : "\n") + ToLine(event);
  if (size + line.size() > kMaxRecordBytes)
    return Error(Code::kFailed, "{} has reached its limit of {}", RecordPath(dir),
                 FormatBytes(kMaxRecordBytes));
  if (Status written = file->WriteAt(size, line); !written.ok()) {
    file->Truncate(size).Ignore();
    return written;
  }
  KF_TRY(file->Sync());
  return size == 0 ? files.SyncDir(dir) : Status();
}

Result<MigrationRecord> ReadRecord(const std::string& dir) {
  KF_ASSIGN(const std::string text,
            io::RealFileSystem().ReadWhole(RecordPath(dir), kMaxRecordBytes));
  std::string digest(SHA256_DIGEST_LENGTH, '\0');
  SHA256(reinterpret_cast<const unsigned char*>(text.data()), text.size(),
         reinterpret_cast<unsigned char*>(digest.data()));
  MigrationRecord record{.sha256 = Hex(digest)};
  for (const std::string_view line : Split(text, '\n')) {
    if (line.empty()) continue;
    Result<RecordEvent> event = EventFromLine(line);
    if (event.status().Is(Code::kFailed)) return event.status().In(RecordPath(dir));
    if (event.ok()) {
      record.events.push_back(std::move(*event));
    } else {
      ++record.damaged_lines;
    }
  }
  return record;
}

}  // namespace keyferry::cli
