#include "proxy/aof_tools/locate.h"

#include <sys/stat.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <filesystem>

#include "core/base/text.h"
#include "core/io/file_system.h"
#include "proxy/aof/layout.h"

namespace keyferry::aof_tools {
namespace {

namespace fs = std::filesystem;
using Paths = std::vector<std::string>;
using Type = aof::ManifestEntry::Type;

constexpr std::string_view kShardPrefix = "shard-";
constexpr size_t kSniffedBytes = 64 << 10;

Result<struct stat> Stat(const std::string& path) {
  struct stat facts {};
  if (stat(path.c_str(), &facts) != 0) {
    return Error(errno == ENOENT ? Code::kGone : Code::kFailed, "Cannot open file {}: {}", path,
                 std::strerror(errno));
  }
  if (S_ISREG(facts.st_mode) || S_ISDIR(facts.st_mode)) return facts;
  return Error(Code::kFailed, "{} is neither a file nor a folder", path);
}

// Leaves out what a server writes on its way to a rename.
Paths FilesEndingIn(const fs::path& folder, const std::vector<io::DirEntry>& entries,
                    std::string_view suffix) {
  Paths found;
  for (const io::DirEntry& entry : entries) {
    if (!entry.is_dir && entry.name.ends_with(suffix) &&
        !entry.name.starts_with(aof::kTemporaryPrefix) && !entry.name.ends_with(aof::kIncrSuffix) &&
        !entry.name.ends_with(".base.aof")) {
      found.push_back(folder / entry.name);
    }
  }
  return found;
}

Result<Paths> LocateInFolder(const fs::path& folder, bool with_shards) {
  KF_ASSIGN(const auto entries, io::RealFileSystem().List(folder));
  Paths found = FilesEndingIn(folder, entries, ".manifest");
  if (!found.empty()) return found;
  for (const io::DirEntry& entry : entries) {
    const bool shard = with_shards && entry.name.starts_with(kShardPrefix);
    if (!entry.is_dir || (!shard && entry.name != aof::kAofFolderName)) continue;
    KF_ASSIGN(const Paths inside, LocateInFolder(folder / entry.name, false));
    found.insert(found.end(), inside.begin(), inside.end());
  }
  return found.empty() ? FilesEndingIn(folder, entries, ".aof") : found;
}

// As redis-check-aof tells, but a manifest by name is one whatever damage it has: else --fix would
// offer to cut it to nothing.
Result<bool> IsManifest(const std::string& path, uint64_t size) {
  if (path.ends_with(".manifest")) return true;
  KF_ASSIGN(const auto file, io::RealFileSystem().Open(path, io::OpenMode::kRead));
  std::string start(std::min<uint64_t>(size, kSniffedBytes), '\0');
  KF_TRY(file->ReadExactly(0, start));
  for (const std::string_view line : Split(start, '\n')) {
    if (!line.starts_with('#')) return line.starts_with("file");
  }
  return false;
}

Result<Part> DescribePart(aof::ManifestEntry entry, std::string path) {
  const Result<struct stat> facts = Stat(path);
  Part part{std::move(entry), std::move(path)};
  if (facts.status().Is(Code::kGone)) return part;
  KF_TRY(facts);
  part.size = facts->st_size;
  part.changed = FromUnixMs(facts->st_mtim.tv_sec * 1000 + facts->st_mtim.tv_nsec / 1'000'000);
  return part;
}

// The shard folder around a file in its appendonlydir, if a ledger marks it as ours.
std::optional<fs::path> ShardFolderOf(const std::string& path) {
  std::error_code error;
  const fs::path folder = fs::canonical(path, error).parent_path();
  if (error || folder.filename() != aof::kAofFolderName) return std::nullopt;
  if (!Stat(aof::Layout(folder.parent_path()).ledger()).ok()) return std::nullopt;
  return folder.parent_path();
}

Status ReadLedger(Aof& aof) {
  const std::optional<fs::path> shard = ShardFolderOf(aof.path);
  if (!shard) return {};
  const std::string path = aof::Layout(*shard).ledger();
  KF_ASSIGN(const std::string text, io::RealFileSystem().ReadWhole(path, aof::kMaxLedgerBytes));
  KF_ASSIGN(aof.ledger, aof::ParseLedger(text).In(path));
  return {};
}

}  // namespace

Result<Paths> Locate(const std::string& path) {
  KF_ASSIGN(const struct stat facts, Stat(path));
  if (!S_ISDIR(facts.st_mode)) return Paths{path};
  KF_ASSIGN(Paths found, LocateInFolder(path, true));
  if (found.empty()) return Error(Code::kGone, "{} holds no manifest and no AOF", path);
  return found;
}

Result<Aof> Describe(const std::string& path) {
  Aof aof{.path = path};
  KF_ASSIGN(Part single, DescribePart({.name = path, .type = Type::kBase}, path));
  KF_ASSIGN(aof.multi_part, IsManifest(path, single.size.value_or(0)));
  if (!aof.multi_part) {
    aof.parts.push_back(std::move(single));
    return aof;
  }
  KF_ASSIGN(const std::string text, io::RealFileSystem().ReadWhole(path, aof::kMaxManifestBytes));
  KF_ASSIGN(const aof::Manifest manifest, aof::ParseManifest(text).In(path));
  for (const Type type : {Type::kBase, Type::kIncr}) {
    for (const aof::ManifestEntry& entry : manifest) {
      if (entry.type != type) continue;
      KF_ASSIGN(Part part, DescribePart(entry, fs::path(path).replace_filename(entry.name)));
      aof.parts.push_back(std::move(part));
    }
  }
  aof.ledger_problem = ReadLedger(aof);
  return aof;
}

std::optional<std::string> DataFolderOf(const std::string& path) {
  const std::optional<fs::path> shard = ShardFolderOf(path);
  if (!shard || !shard->filename().string().starts_with(kShardPrefix)) return std::nullopt;
  return shard->parent_path();
}

const aof::Segment* SegmentOf(const Aof& aof, const Part& part) {
  if (!aof.ledger || !aof.ledger->history) return nullptr;
  const std::vector<aof::Segment>& segments = aof.ledger->history->segments;
  const auto found = std::ranges::find(segments, part.entry.name, aof::IncrName);
  return found == segments.end() ? nullptr : &*found;
}

}  // namespace keyferry::aof_tools
