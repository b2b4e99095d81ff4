#include "migrate/import/input_files.h"

#include <unistd.h>

#include <algorithm>

#include "core/base/text.h"
#include "migrate/import/spool.h"
#include "proxy/aof/layout.h"
#include "proxy/aof_tools/analysis.h"
#include "proxy/aof_tools/locate.h"

namespace keyferry::migrate::import {
namespace {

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
