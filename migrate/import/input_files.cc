#include "migrate/import/input_files.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/stat.h>
#include <unistd.h>
#include <zlib.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <memory>
#include <string>

#include "core/base/text.h"
#include "core/io/file_system.h"
#include "core/net/loop.h"
#include "proxy/aof/layout.h"
#include "proxy/aof_tools/analysis.h"
#include "proxy/aof_tools/locate.h"

namespace keyferry::migrate::import {
namespace {

// Copies of what cannot be read twice, or at any position: pipes and gzip files. Each is a file
// with no name, so that it is gone however the process ends.
inline constexpr std::string_view kStandardInput = "-";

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

// Whether `path` is standard input, a pipe or a device.
bool IsStream(const std::string& path) {
  struct stat facts {};
  return path == kStandardInput ||
         (stat(path.c_str(), &facts) == 0 && !S_ISREG(facts.st_mode) && !S_ISDIR(facts.st_mode));
}

// The bytes of a file or stream, unpacked if they are gzip. Copies are made in `spool_dir`.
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

using PathList = std::vector<std::string>;

constexpr std::string_view kPackedManifestSuffix = ".manifest.gz";
// `redis-cli --rdb -` cannot take back the mark that ends a diskless transfer.
constexpr uint64_t kEndMarkBytes = 40;

class StoppableSource final : public io::ByteSource {
 public:
  StoppableSource(net::Loop& loop, std::unique_ptr<io::File> file, uint64_t size)
      : loop_(loop), file_(std::move(file)), size_(size) {}

  Result<size_t> ReadAt(uint64_t position, std::span<char> buffer) override {
    KF_TRY(loop_.Sleep(Millis(0)));
    if (position >= size_) return size_t{0};
    return file_->ReadAt(position, buffer.first(std::min(buffer.size(), size_ - position)));
  }

 private:
  net::Loop& loop_;
  std::unique_ptr<io::File> file_;
  uint64_t size_;
};

bool Exists(const std::string& path) { return access(path.c_str(), F_OK) == 0; }

Result<std::string> LocateOne(const std::string& path) {
  if (const auto entries = io::RealFileSystem().List(path); entries.ok()) {
    const auto packed = [](const auto& each) { return each.name.ends_with(kPackedManifestSuffix); };
    const auto plain = [](const auto& each) { return each.name.ends_with(".manifest"); };
    if (std::ranges::count_if(*entries, packed) == 1 && std::ranges::none_of(*entries, plain)) {
      return path + "/" + std::ranges::find_if(*entries, packed)->name;
    }
  }
  KF_ASSIGN(const PathList found, aof_tools::Locate(path));
  if (found.size() == 1) return found.front();
  return Error(Code::kFailed,
               "{} holds {} AOFs, such as {}; load one at a time, the later ones with "
               "--existing replace",
               path, found.size(), found.front());
}

Result<PathList> ListPackedManifest(net::Loop& loop, const std::string& path,
                                    const std::string& dir) {
  KF_ASSIGN(const auto file, OpenUnpacked(loop, path, dir));
  KF_ASSIGN(const uint64_t size, file->Size());
  if (size > aof::kMaxManifestBytes) return Error(Code::kDamaged, "it is too large for a manifest");
  std::string text(size, '\0');
  KF_TRY(file->ReadExactly(0, text));
  KF_ASSIGN(const aof::Manifest manifest, aof::ParseManifest(text));
  PathList paths;
  for (const auto type : {aof::ManifestEntry::Type::kBase, aof::ManifestEntry::Type::kIncr}) {
    for (const aof::ManifestEntry& entry : manifest) {
      if (entry.type == type) paths.push_back(io::FolderOf(path) + "/" + entry.name);
    }
  }
  return paths;
}

Result<PathList> ListParts(net::Loop& loop, const std::string& given, const std::string& dir) {
  if (IsStream(given)) return PathList{given};
  KF_ASSIGN(const std::string path, LocateOne(given));
  PathList paths;
  if (path.ends_with(kPackedManifestSuffix)) {
    KF_ASSIGN(paths, ListPackedManifest(loop, path, dir).In(path));
  } else {
    KF_ASSIGN(const aof_tools::Aof aof, aof_tools::Describe(path));
    for (const aof_tools::Part& part : aof.parts) paths.push_back(part.path);
  }
  for (std::string& part : paths) {
    if (io::NameOf(part) == aof::kGapName) {
      return Error(Code::kFailed, "{} is no backup: its migration has dropped applied files", path);
    }
    if (Exists(part)) continue;
    if (!Exists(part + ".gz"))
      return Error(Code::kGone, "{} lists {}, which is missing", path, part);
    part += ".gz";
  }
  return paths;
}

Status DropEndMark(InputFile& part) {
  if (part.size - part.rdb_size != kEndMarkBytes) return {};
  std::string tail(kEndMarkBytes, '\0');
  KF_TRY(part.bytes->ReadExactly(part.rdb_size, tail));
  if (tail.find_first_not_of("0123456789abcdef") == std::string::npos) part.size = part.rdb_size;
  return {};
}

Status CheckSound(InputFile& part) {
  KF_ASSIGN(const bool has_rdb, aof_tools::StartsWithRdb(*part.bytes, part.size));
  if (has_rdb) {
    KF_ASSIGN(part.rdb_size, aof_tools::CheckRdb(*part.bytes));
    KF_TRY(DropEndMark(part));
  }
  KF_ASSIGN(const auto analysis, aof_tools::AnalyzeCommands(*part.bytes, part.rdb_size, part.size));
  if (analysis.problem.empty()) return {};
  if (!has_rdb && analysis.lines == 0 && analysis.ok_up_to == 0) {
    return Error(Code::kDamaged, "it is neither an RDB nor an AOF");
  }
  // The analysis starts with a position of its own, padded as redis-check-aof prints it.
  const std::string_view cause =
      std::string_view(analysis.problem)
          .substr(analysis.problem.starts_with("0x") ? analysis.problem.find(": ") + 2 : 0);
  return Error(Code::kDamaged,
               "it is cut or damaged after byte {} of {} ({}); `keyferry aof check --fix` cuts it "
               "back to what is sound",
               analysis.ok_up_to, part.size, cause);
}

Result<InputFile> OpenPart(net::Loop& loop, const std::string& path, const std::string& dir) {
  InputFile part{.name = path == kStandardInput ? "standard input" : path};
  KF_ASSIGN(auto file, OpenUnpacked(loop, path, dir).In(part.name));
  KF_ASSIGN(part.size, file->Size());
  part.bytes = std::make_unique<StoppableSource>(loop, std::move(file), part.size);
  return part;
}

}  // namespace

Result<InputFiles> OpenInput(net::Loop& loop, const std::string& path,
                             const std::string& spool_dir) {
  KF_ASSIGN(const PathList paths, ListParts(loop, path, spool_dir));
  InputFiles input;
  // All are opened first, since a running server's rewrite may remove them.
  for (const std::string& each : paths) {
    KF_ASSIGN(input.emplace_back(), OpenPart(loop, each, spool_dir));
  }
  // Most likely the command that was to make it failed, and --existing flush would then lose all.
  if (input.size() == 1 && input[0].size == 0) {
    return Error(Code::kTruncated, "{} is empty", input[0].name);
  }
  for (InputFile& part : input) KF_TRY(CheckSound(part).In(part.name));
  return input;
}

}  // namespace keyferry::migrate::import
