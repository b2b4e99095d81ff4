#include "cli/control/folder_lock.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <climits>
#include <cstring>

#include "cli/control/json.h"
#include "core/base/log.h"
#include "core/base/text.h"
#include "core/io/file_system.h"

namespace keyferry::cli {
namespace {

constexpr std::string_view kLockName = "keyferry.lock";
constexpr std::string_view kLockMagic = "keyferry-lock-1";
constexpr size_t kMaxLockBytes = 1024;
constexpr size_t kMaxLastReportBytes = size_t{16} << 20;
// A process that was just killed keeps its lock until the kernel has torn it down.
constexpr Millis kLockTimeout = std::chrono::seconds(1);
constexpr Millis kLockPoll{20};

std::string LastReportPath(const std::string& dir) { return dir + "/keyferry.last-report"; }

int OpenFolder(const std::string& dir) {
  return open(dir.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
}

// A folder with other things in it, such as a home folder, is not ours to close.
Status MakePrivate(const std::string& dir) {
  struct stat folder {};
  if (stat(dir.c_str(), &folder) == 0 && (folder.st_mode & (S_IRWXG | S_IRWXO)) == 0) return {};
  KF_ASSIGN(const auto entries, io::RealFileSystem().List(dir));
  const bool ours = std::ranges::all_of(entries, [](const io::DirEntry& entry) {
    return entry.name.starts_with("keyferry.") || entry.name.starts_with("shard-") ||
           entry.name == "pairs";
  });
  if (!ours || chmod(dir.c_str(), S_IRWXU) != 0) {
    log::Warn("others can list {}, though not read our files in it; chmod 700 closes it", dir);
  }
  return {};
}

// "keyferry-lock-1 PID HOST", only ever read for a message.
std::string OurSignature() {
  std::array<char, HOST_NAME_MAX + 1> host{};
  gethostname(host.data(), host.size() - 1);
  return fmt::format("{} {} {}\n", kLockMagic, getpid(), host.data());
}

std::string DescribeHolder(const std::string& lock_path) {
  const Result<std::string> text = io::RealFileSystem().ReadWhole(lock_path, kMaxLockBytes);
  const auto words = Split(text.ok() ? Split(*text, '\n').front() : "", ' ');
  if (words.size() != 3 || words[0] != kLockMagic) return "another keyferry";
  return fmt::format("keyferry process {} on {}", words[1], words[2]);
}

}  // namespace

Result<std::unique_ptr<FolderLock>> FolderLock::Take(net::Loop& loop, const std::string& dir) {
  KF_TRY(io::RealFileSystem().MakeDirs(dir).In("--dir"));
  const std::string path = fmt::format("{}/{}", dir, kLockName);
  const auto failure = [&path] {
    return Error(Code::kFailed, "cannot lock {}: {}", path, std::strerror(errno));
  };
  const int fd = open(path.c_str(), O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW, S_IRUSR | S_IWUSR);
  if (fd < 0) return failure();
  std::unique_ptr<FolderLock> lock(new FolderLock(fd, OpenFolder(dir)));
  const SteadyTime start = SteadyNow();
  // Some file systems cannot lock a folder.
  const auto folder_is_taken = [&] {
    return flock(lock->dir_fd_, LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK;
  };
  while (folder_is_taken() || flock(fd, LOCK_EX | LOCK_NB) != 0) {
    if (errno != EWOULDBLOCK) return failure();
    if (Since(start) > kLockTimeout) {
      return Error(Code::kFailed,
                   "the data folder {} is in use by {}; stop that, or give another --dir", dir,
                   DescribeHolder(path));
    }
    KF_TRY(loop.Sleep(kLockPoll));
  }
  // A full disk must not keep us from starting, and so from reclaiming space.
  const std::string signature = OurSignature();
  if (ftruncate(fd, 0) != 0 || write(fd, signature.data(), signature.size()) < 0) {
    log::Debug("cannot sign {}: {}", path, std::strerror(errno));
  }
  KF_TRY(MakePrivate(dir));
  return lock;
}

bool FolderLock::IsHeld(const std::string& dir) {
  const int fd = OpenFolder(dir);
  const bool held = flock(fd, LOCK_SH | LOCK_NB) != 0 && errno == EWOULDBLOCK;
  close(fd);
  return held;
}

FolderLock::~FolderLock() {
  close(fd_);
  close(dir_fd_);
}

std::string SocketPath(const std::string& dir) { return dir + "/keyferry.sock"; }

Status WriteLastReport(const std::string& dir, const migrate::Report& report) {
  return io::RealFileSystem().Replace(LastReportPath(dir), ToLastReportFile(report));
}

Status RemoveLastReport(const std::string& dir) {
  return io::RealFileSystem().Remove(LastReportPath(dir));
}

Result<migrate::Report> ReadLastReport(const std::string& dir) {
  const std::string path = LastReportPath(dir);
  KF_ASSIGN(const std::string text, io::RealFileSystem().ReadWhole(path, kMaxLastReportBytes));
  return FromLastReportFile(text).In(path);
}

}  // namespace keyferry::cli
