// The operating system's files.
#include <dirent.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <cstdio>
#include <system_error>

#include "core/io/file_system.h"

namespace keyferry::io {
namespace {

constexpr mode_t kFileMode = 0600;
constexpr mode_t kFolderMode = 0700;

// The error in errno.
Status Failure(std::string_view action, const std::string& path) {
  const int number = errno;
  Code code = Code::kFailed;
  if (number == ENOSPC || number == EDQUOT || number == EFBIG) code = Code::kNoSpace;
  if (number == ENOENT) code = Code::kGone;
  return Error(code, "cannot {} {}: {}", action, path, std::generic_category().message(number));
}

template <typename Call>
auto Uninterrupted(const Call& call) {
  auto result = call();
  while (result < 0 && errno == EINTR) result = call();
  return result;
}

class RealFile final : public File {
 public:
  RealFile(int descriptor, std::string path) : descriptor_(descriptor), path_(std::move(path)) {}
  ~RealFile() override { close(descriptor_); }
  RealFile(const RealFile&) = delete;
  RealFile& operator=(const RealFile&) = delete;

  Result<size_t> ReadAt(uint64_t position, std::span<char> buffer) override {
    const ssize_t got = Uninterrupted([&] {
      return pread(descriptor_, buffer.data(), buffer.size(), static_cast<off_t>(position));
    });
    if (got < 0) return Failure("read", path_);
    return static_cast<size_t>(got);
  }

  Status WriteAt(uint64_t position, std::string_view bytes) override {
    while (!bytes.empty()) {
      const ssize_t put = Uninterrupted([&] {
        return pwrite(descriptor_, bytes.data(), bytes.size(), static_cast<off_t>(position));
      });
      if (put < 0) return Failure("write", path_);
      position += static_cast<uint64_t>(put);
      bytes.remove_prefix(static_cast<size_t>(put));
    }
    return {};
  }

  Status Truncate(uint64_t size) override {
    const auto call = [&] { return ftruncate(descriptor_, static_cast<off_t>(size)); };
    return Uninterrupted(call) == 0 ? Status() : Failure("truncate", path_);
  }

  Status Sync() override {
    const auto call = [&] { return fdatasync(descriptor_); };
    return Uninterrupted(call) == 0 ? Status() : Failure("sync", path_);
  }

  Result<uint64_t> Size() override {
    struct stat facts {};
    if (fstat(descriptor_, &facts) != 0) return Failure("measure", path_);
    return static_cast<uint64_t>(facts.st_size);
  }

 private:
  int descriptor_;
  std::string path_;
};

struct CloseFolder {
  void operator()(DIR* folder) const { closedir(folder); }
};
using OpenFolder = std::unique_ptr<DIR, CloseFolder>;

class Real final : public FileSystem {
 public:
  Result<std::unique_ptr<File>> Open(const std::string& path, OpenMode mode) override {
    int flags = O_CLOEXEC | (mode == OpenMode::kRead ? O_RDONLY : O_RDWR | O_CREAT);
    if (mode == OpenMode::kCreate) flags |= O_TRUNC;
    const int descriptor = Uninterrupted([&] { return open(path.c_str(), flags, kFileMode); });
    if (descriptor < 0) return Failure("open", path);
    return std::unique_ptr<File>(std::make_unique<RealFile>(descriptor, path));
  }

  Status Rename(const std::string& from, const std::string& to) override {
    return rename(from.c_str(), to.c_str()) == 0 ? Status() : Failure("rename", from);
  }

  Status Remove(const std::string& path) override {
    return remove(path.c_str()) == 0 || errno == ENOENT ? Status() : Failure("remove", path);
  }

  Status MakeDirs(const std::string& path) override {
    struct stat facts {};
    if (stat(path.c_str(), &facts) == 0 && S_ISDIR(facts.st_mode)) return {};
    const std::string parent = FolderOf(path);
    if (parent != path) KF_TRY(MakeDirs(parent));
    if (mkdir(path.c_str(), kFolderMode) == 0) return SyncDir(parent);
    // Another thread may have made it, or the path ends in a slash.
    const Status failure = Failure("make the folder", path);
    return stat(path.c_str(), &facts) == 0 && S_ISDIR(facts.st_mode) ? Status() : failure;
  }

  Status SyncDir(const std::string& path) override {
    const OpenFolder folder(opendir(path.c_str()));
    if (!folder) return Failure("open the folder", path);
    // Some shared and network file systems cannot sync a folder. Redis, too, goes on there.
    const bool done = Uninterrupted([&] { return fsync(dirfd(folder.get())); }) == 0;
    return done || errno == EINVAL ? Status() : Failure("sync the folder", path);
  }

  Result<std::vector<DirEntry>> List(const std::string& path) override {
    const OpenFolder folder(opendir(path.c_str()));
    if (!folder) return Failure("open the folder", path);
    std::vector<DirEntry> entries;
    for (;;) {
      errno = 0;
      const dirent* entry = readdir(folder.get());
      if (entry == nullptr) break;
      const std::string_view name = entry->d_name;
      struct stat facts {};
      // A file may go between the two calls.
      if (name == "." || name == "..") continue;
      if (fstatat(dirfd(folder.get()), entry->d_name, &facts, 0) != 0) continue;
      const auto modified = std::chrono::seconds(facts.st_ctim.tv_sec) +
                            std::chrono::nanoseconds(facts.st_ctim.tv_nsec);
      entries.push_back({std::string(name), static_cast<uint64_t>(facts.st_size),
                         S_ISDIR(facts.st_mode), facts.st_ino, modified.count()});
    }
    if (errno != 0) return Failure("list", path);
    std::sort(entries.begin(), entries.end(),
              [](const DirEntry& a, const DirEntry& b) { return a.name < b.name; });
    return entries;
  }

  Result<uint64_t> FreeBytes(const std::string& path) override {
    struct statvfs facts {};
    if (statvfs(path.c_str(), &facts) != 0) return Failure("measure the disk of", path);
    if (facts.f_blocks == 0) return Error(Code::kFailed, "the disk of {} has no size", path);
    return uint64_t{facts.f_bavail} * facts.f_frsize;
  }
};

}  // namespace

FileSystem& RealFileSystem() {
  static Real files;
  return files;
}

}  // namespace keyferry::io
