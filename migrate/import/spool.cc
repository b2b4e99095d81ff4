#include "migrate/import/spool.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/stat.h>
#include <unistd.h>
#include <zlib.h>

#include <cerrno>
#include <cstring>

#include "core/base/text.h"

namespace keyferry::migrate::import {
namespace {

using FilePointer = std::unique_ptr<io::File>;

constexpr size_t kPieceBytes = 256 << 10;
constexpr int kPollMs = 100;
constexpr std::string_view kGzipMagic = "\x1f\x8b";
constexpr int kGzipWindowBits = MAX_WBITS + 16;

Status SystemError(std::string_view action) {
  return Error(Code::kFailed, "cannot {}: {}", action, std::strerror(errno));
}

Result<FilePointer> MakeSpool(const std::string& dir) {
  const std::string path = fmt::format("{}/temp-spool-{:016x}", dir, RandomId());
  KF_ASSIGN(FilePointer file, io::RealFileSystem().Open(path, io::OpenMode::kCreate));
  KF_TRY(io::RealFileSystem().Remove(path));
  return file;
}

Status Drain(net::Loop& loop, int descriptor, io::File& copy) {
  std::string piece(kPieceBytes, '\0');
  for (uint64_t size = 0;;) {
    KF_TRY(loop.Sleep(Millis(0)));
    pollfd readable{.fd = descriptor, .events = POLLIN};
    if (poll(&readable, 1, kPollMs) <= 0) continue;
    const ssize_t count = read(descriptor, piece.data(), piece.size());
    if (count == 0) return {};
    if (count < 0 && (errno == EINTR || errno == EAGAIN)) continue;
    if (count < 0) return SystemError("read it");
    KF_TRY(copy.WriteAt(size, {piece.data(), static_cast<size_t>(count)}));
    size += count;
  }
}

Result<FilePointer> CopyStream(net::Loop& loop, const std::string& path, const std::string& dir) {
  KF_ASSIGN(FilePointer copy, MakeSpool(dir));
  const int descriptor = path == kStandardInput
                             ? fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, 0)
                             : open(path.c_str(), O_RDONLY | O_NONBLOCK | O_CLOEXEC);
  if (descriptor < 0) return SystemError("open it");
  const Status drained = isatty(descriptor) != 0
                             ? Error(Code::kUsage, "it is a terminal; pipe an RDB or an AOF in")
                             : Drain(loop, descriptor, *copy);
  close(descriptor);
  KF_TRY(drained);
  return copy;
}

// A gzip file may be several members in a row, each with its own checksum.
Status Inflate(net::Loop& loop, z_stream& stream, io::File& packed, io::File& copy) {
  std::string in(kPieceBytes, '\0');
  std::string out(kPieceBytes, '\0');
  uint64_t taken = 0;
  uint64_t written = 0;
  for (bool between_members = false;;) {
    KF_TRY(loop.Sleep(Millis(0)));
    if (stream.avail_in == 0) {
      KF_ASSIGN(stream.avail_in, packed.ReadAt(taken, in));
      stream.next_in = reinterpret_cast<Bytef*>(in.data());
      taken += stream.avail_in;
      if (stream.avail_in == 0 && between_members) return {};
    }
    stream.next_out = reinterpret_cast<Bytef*>(out.data());
    stream.avail_out = kPieceBytes;
    const int result = inflate(&stream, Z_NO_FLUSH);
    if (result == Z_BUF_ERROR) return Error(Code::kTruncated, "the gzip data is cut short");
    if (result != Z_OK && result != Z_STREAM_END) {
      return Error(Code::kDamaged, "the gzip data is damaged: {}",
                   stream.msg != nullptr ? stream.msg : zError(result));
    }
    const size_t count = kPieceBytes - stream.avail_out;
    KF_TRY(copy.WriteAt(written, {out.data(), count}));
    written += count;
    between_members = result == Z_STREAM_END;
    if (between_members) inflateReset(&stream);
  }
}

Result<FilePointer> Unpack(net::Loop& loop, io::File& packed, const std::string& dir) {
  KF_ASSIGN(FilePointer copy, MakeSpool(dir));
  z_stream stream{};
  if (inflateInit2(&stream, kGzipWindowBits) != Z_OK) return Error(Code::kFailed, "zlib failed");
  const Status inflated = Inflate(loop, stream, packed, *copy);
  inflateEnd(&stream);
  KF_TRY(inflated);
  return copy;
}

}  // namespace

bool IsStream(const std::string& path) {
  struct stat facts {};
  return path == kStandardInput ||
         (stat(path.c_str(), &facts) == 0 && !S_ISREG(facts.st_mode) && !S_ISDIR(facts.st_mode));
}

Result<FilePointer> OpenUnpacked(net::Loop& loop, const std::string& path,
                                 const std::string& spool_dir) {
  KF_ASSIGN(FilePointer file, IsStream(path)
                                  ? CopyStream(loop, path, spool_dir)
                                  : io::RealFileSystem().Open(path, io::OpenMode::kRead));
  std::string start(kGzipMagic.size(), '\0');
  KF_TRY(file->ReadAt(0, start));
  if (start == kGzipMagic) return Unpack(loop, *file, spool_dir);
  return file;
}

}  // namespace keyferry::migrate::import
