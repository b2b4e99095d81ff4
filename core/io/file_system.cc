#include "core/io/file_system.h"

#include <algorithm>
#include <cstdlib>

#include "core/base/text.h"

namespace keyferry::io {

Status ByteSource::ReadExactly(uint64_t position, std::span<char> buffer) {
  while (!buffer.empty()) {
    KF_ASSIGN(const size_t got, ReadAt(position, buffer));
    if (got == 0) return Error(Code::kTruncated, "the file ends at byte {}", position);
    position += got;
    buffer = buffer.subspan(got);
  }
  return {};
}

Result<std::string> FileSystem::ReadWhole(const std::string& path, size_t limit) {
  KF_ASSIGN(const auto file, Open(path, OpenMode::kRead));
  KF_ASSIGN(const uint64_t size, file->Size());
  if (size > limit) return Error(Code::kDamaged, "{} is larger than {} bytes", path, limit);
  std::string bytes(size, '\0');
  KF_TRY(file->ReadExactly(0, bytes).In(path));
  return bytes;
}

Status FileSystem::Replace(const std::string& path, std::string_view bytes) {
  const std::string folder = FolderOf(path);
  const std::string temporary = folder + "/temp-" + NameOf(path);
  KF_ASSIGN(const auto file, Open(temporary, OpenMode::kCreate));
  Status status = file->WriteAt(0, bytes);
  if (status.ok()) status = file->Sync();
  if (status.ok()) status = Rename(temporary, path);
  if (status.ok()) return SyncDir(folder);
  Remove(temporary).Ignore();
  return status;
}

Status FileSystem::RemoveTree(const std::string& path) {
  // First, so that a symbolic link is never followed.
  if (Remove(path).ok()) return {};
  KF_ASSIGN(const auto listing, List(path));
  for (const DirEntry& entry : listing) KF_TRY(RemoveTree(path + "/" + entry.name));
  return Remove(path);
}

Result<std::unique_ptr<File>> FileSystem::OpenSpool(const std::string& dir) {
  const std::string path = fmt::format("{}/keyferry-spool-{:x}", dir, RandomId());
  KF_ASSIGN(auto file, Open(path, OpenMode::kCreate));
  KF_TRY(Remove(path));
  return file;
}

Result<size_t> FileSlice::ReadAt(uint64_t position, std::span<char> buffer) {
  if (position >= size_) return size_t{0};
  return file_->ReadAt(start_ + position, buffer.first(std::min(buffer.size(), size_ - position)));
}

std::string TemporaryDir() {
  const char* dir = std::getenv("TMPDIR");
  return dir != nullptr && *dir != '\0' ? dir : "/tmp";
}

std::string FolderOf(std::string_view path) {
  const size_t slash = path.rfind('/');
  if (slash == std::string_view::npos) return ".";
  return std::string(path.substr(0, slash == 0 ? 1 : slash));
}

std::string NameOf(std::string_view path) { return std::string(path.substr(path.rfind('/') + 1)); }

}  // namespace keyferry::io
