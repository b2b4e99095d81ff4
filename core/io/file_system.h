// Files, behind an interface so that tests can fill the disk or lose power.
// Calls block, and are safe from any thread. A full disk is kNoSpace, a missing file kGone.
#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "core/base/status.h"

namespace keyferry::io {

// Bytes that can be read at any position.
class ByteSource {
 public:
  virtual ~ByteSource() = default;
  // Reads at least one byte, waiting for it where the source still grows; 0 at the end.
  virtual Result<size_t> ReadAt(uint64_t position, std::span<char> buffer) = 0;
  // Fills the whole buffer; kTruncated if the bytes end first.
  Status ReadExactly(uint64_t position, std::span<char> buffer);
};

class File : public ByteSource {
 public:
  // On failure a part may have been written.
  virtual Status WriteAt(uint64_t position, std::string_view bytes) = 0;
  virtual Status Truncate(uint64_t size) = 0;
  virtual Status Sync() = 0;
  virtual Result<uint64_t> Size() = 0;
};

enum class OpenMode {
  kRead,
  kUpdate,  // Read and write; made if absent.
  kCreate,  // Read and write; emptied if present.
};

struct DirEntry {
  std::string name;
  uint64_t size = 0;
  bool is_dir = false;
  // These change when the file is replaced, and when it is written to.
  uint64_t inode = 0;
  int64_t modified = 0;
};

// What it makes is private to the owner.
class FileSystem {
 public:
  virtual ~FileSystem() = default;
  virtual Result<std::unique_ptr<File>> Open(const std::string& path, OpenMode mode) = 0;
  virtual Status Rename(const std::string& from, const std::string& to) = 0;
  // A file or an empty folder. Succeeds if it is absent.
  virtual Status Remove(const std::string& path) = 0;
  virtual Status MakeDirs(const std::string& path) = 0;
  virtual Status SyncDir(const std::string& path) = 0;
  // Sorted by name.
  virtual Result<std::vector<DirEntry>> List(const std::string& path) = 0;
  // What an ordinary user may still write to the disk that holds `path`.
  virtual Result<uint64_t> FreeBytes(const std::string& path) = 0;

  // kDamaged if the file is larger than `limit`.
  Result<std::string> ReadWhole(const std::string& path, size_t limit);
  // All or nothing, and durable: write "temp-NAME", sync, rename, sync the folder.
  Status Replace(const std::string& path, std::string_view bytes);
  // A folder and all in it. Succeeds if it is absent.
  Status RemoveTree(const std::string& path);
  // A file in `dir` that has no name, and so goes when it is closed.
  Result<std::unique_ptr<File>> OpenSpool(const std::string& dir);
};

FileSystem& RealFileSystem();

// For large temporary files where there is no data folder: $TMPDIR, or /tmp.
std::string TemporaryDir();

// The two halves of a path. A bare name is in ".".
std::string FolderOf(std::string_view path);
std::string NameOf(std::string_view path);

// A stretch of a file, for as long as that is open.
class FileSlice final : public ByteSource {
 public:
  FileSlice(File& file, uint64_t start, uint64_t size) : file_(&file), start_(start), size_(size) {}

  Result<size_t> ReadAt(uint64_t position, std::span<char> buffer) override;
  [[nodiscard]] uint64_t size() const { return size_; }

 private:
  File* file_;
  uint64_t start_;
  uint64_t size_;
};

// Bytes that somebody else holds, for as long as this lives.
class MemorySource final : public ByteSource {
 public:
  explicit MemorySource(std::string_view bytes) : bytes_(bytes) {}

  Result<size_t> ReadAt(uint64_t position, std::span<char> buffer) override {
    return position < bytes_.size() ? bytes_.copy(buffer.data(), buffer.size(), position) : 0;
  }

 private:
  std::string_view bytes_;
};

}  // namespace keyferry::io
