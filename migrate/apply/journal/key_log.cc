#include "migrate/apply/journal/key_log.h"

#include <bit>
#include <cstring>
#include <utility>

#include "core/base/crc64.h"

namespace keyferry::migrate {
namespace {

static_assert(std::endian::native == std::endian::little, "the format is little-endian");

constexpr uint32_t kMagic = 0x314c464b;  // "KFL1"; the digit is the format's version.
constexpr size_t kBlockBytes = 32 << 10;
constexpr size_t kReadBytes = 48 << 10;

struct BlockHeader {
  uint32_t magic;
  uint32_t size;
  uint64_t crc;
};

struct [[gnu::packed]] EntryHeader {
  uint32_t db;
  uint8_t tag;
  int64_t deadline;
  uint32_t key_size;
  uint32_t field_size;
};

template <typename Header>
bool Take(std::string_view& bytes, Header& header) {
  if (bytes.size() < sizeof header) return false;
  std::memcpy(&header, bytes.data(), sizeof header);
  bytes.remove_prefix(sizeof header);
  return true;
}

bool DecodeBlock(std::string_view block, std::vector<KeyEntry>& entries) {
  for (EntryHeader header{}; Take(block, header);) {
    if (uint64_t{header.key_size} + header.field_size > block.size()) return false;
    entries.push_back({header.db, header.tag, FromUnixMs(header.deadline),
                       std::string(block.substr(0, header.key_size)),
                       std::string(block.substr(header.key_size, header.field_size))});
    block.remove_prefix(uint64_t{header.key_size} + header.field_size);
  }
  return block.empty();
}

Result<std::string> ReadRange(io::File& file, uint64_t position, size_t size) {
  std::string bytes(size, '\0');
  for (size_t done = 0; done < size;) {
    KF_ASSIGN(const size_t read, file.ReadAt(position + done, std::span(bytes).subspan(done)));
    if (read == 0) return Error(Code::kDamaged, "it has become shorter");
    done += read;
  }
  return bytes;
}

uint64_t SealOf(uint64_t size, uint64_t last_crc) { return size == 0 ? 0 : (last_crc ^ size) | 1; }

// Gives `visit` each block's header and end, up to the first that is not whole.
template <typename Visit>
Status WalkBlocks(io::File& file, Visit visit) {
  KF_ASSIGN(const uint64_t size, file.Size());
  for (uint64_t end = 0; size - end >= sizeof(BlockHeader);) {
    KF_ASSIGN(const std::string bytes, ReadRange(file, end, sizeof(BlockHeader)));
    std::string_view view = bytes;
    BlockHeader header{};
    Take(view, header);
    if (header.magic != kMagic || header.size > size - end - sizeof header) break;
    end += sizeof header + header.size;
    visit(header, end);
  }
  return {};
}

}  // namespace

KeyLog::KeyLog(io::FileSystem& files, std::string path, uint64_t size)
    : files_(&files), path_(std::move(path)), flushed_(size) {}

Result<KeyLog> KeyLog::Reopen(io::FileSystem& files, const std::string& path) {
  KF_ASSIGN(auto file, files.Open(path, io::OpenMode::kUpdate));
  KF_ASSIGN(const uint64_t size, file->Size());
  uint64_t end = 0;
  BlockHeader last{};
  BlockHeader before_last{};
  KF_TRY(WalkBlocks(*file, [&](const BlockHeader& header, uint64_t block_end) {
    before_last = std::exchange(last, header);
    end = block_end;
  }));
  KF_ASSIGN(const std::string body, ReadRange(*file, end - last.size, last.size));
  if (body.ends_with('\0') && Crc64(body) != last.crc) {
    end -= sizeof last + std::exchange(last, before_last).size;
  }
  if (end < size) KF_TRY(file->Truncate(end));
  KeyLog log(files, path, end);
  log.last_crc_ = last.crc;
  return log;
}

uint64_t KeyLog::seal() const { return SealOf(flushed_, last_crc_); }

Result<bool> KeyLog::Extends(uint64_t seal) {
  if (seal == 0) return true;
  const auto file = files_->Open(path_, io::OpenMode::kRead);
  if (file.status().Is(Code::kGone)) return false;
  KF_TRY(file);
  bool found = false;
  KF_TRY(WalkBlocks(**file, [&](const BlockHeader& header, uint64_t end) {
    found |= SealOf(end, header.crc) == seal;
  }));
  return found;
}

void KeyLog::Append(Db db, std::string_view key, uint8_t tag, Deadline deadline,
                    std::string_view field) {
  if (block_start_ == buffer_.size()) buffer_.append(sizeof(BlockHeader), '\0');
  const EntryHeader header{db, tag, ToUnixMs(deadline), static_cast<uint32_t>(key.size()),
                           static_cast<uint32_t>(field.size())};
  buffer_.append(reinterpret_cast<const char*>(&header), sizeof header).append(key).append(field);
  if (buffer_.size() - block_start_ >= kBlockBytes) SealBlock();
}

void KeyLog::SealBlock() {
  if (block_start_ == buffer_.size()) return;
  const auto body = std::string_view(buffer_).substr(block_start_ + sizeof(BlockHeader));
  const BlockHeader header{kMagic, static_cast<uint32_t>(body.size()), Crc64(body)};
  std::memcpy(&buffer_[block_start_], &header, sizeof header);
  block_start_ = buffer_.size();
  last_crc_ = header.crc;
}

Status KeyLog::Flush() {
  if (buffer_.empty()) return {};
  SealBlock();
  auto opened = files_->Open(path_, io::OpenMode::kUpdate);
  if (opened.status().Is(Code::kGone)) {
    // What went with the folder shows as damage when it is read.
    KF_TRY(files_->MakeDirs(io::FolderOf(path_)));
    opened = files_->Open(path_, io::OpenMode::kUpdate);
  }
  KF_ASSIGN(auto file, std::move(opened));
  // A failed write is made again at the same place, over whatever part of it was written.
  KF_TRY(file->WriteAt(flushed_, buffer_));
  flushed_ += buffer_.size();
  std::string().swap(buffer_);
  block_start_ = 0;
  return {};
}

Status KeyLog::Sync() {
  KF_TRY(Flush());
  KF_ASSIGN(auto file, files_->Open(path_, io::OpenMode::kUpdate));
  KF_TRY(file->Sync());
  return files_->SyncDir(path_.substr(0, path_.rfind('/')));
}

Result<uint64_t> KeyLog::Read(uint64_t position, std::vector<KeyEntry>& entries) {
  entries.clear();
  KF_TRY(Flush());
  if (position >= flushed_) return flushed_;
  auto opened = files_->Open(path_, io::OpenMode::kRead);
  if (opened.status().Is(Code::kGone)) return Error(Code::kDamaged, "{} is missing", path_);
  KF_ASSIGN(auto file, std::move(opened));
  const auto damaged = [&] {
    return Error(Code::kDamaged, "{} is damaged at byte {}", path_, position);
  };
  KF_ASSIGN(std::string bytes,
            ReadRange(*file, position, std::min(kReadBytes, flushed_ - position)).In(path_));
  std::string_view rest = bytes;
  for (BlockHeader header{}; Take(rest, header); rest.remove_prefix(header.size)) {
    const uint64_t body = position + sizeof header;
    if (header.magic == kMagic && header.size > rest.size()) {
      if (!entries.empty()) return position;
      if (header.size > flushed_ - body) return damaged();
      KF_ASSIGN(bytes, ReadRange(*file, body, header.size).In(path_));
      rest = bytes;
    }
    const std::string_view block = rest.substr(0, header.size);
    if (header.magic != kMagic || Crc64(block) != header.crc || !DecodeBlock(block, entries)) {
      return damaged();
    }
    position = body + header.size;
  }
  if (entries.empty()) return damaged();
  return position;
}

Status KeyLog::Clear() {
  buffer_.clear();
  block_start_ = 0;
  KF_TRY(files_->Remove(path_));
  flushed_ = 0;
  return {};
}

Status KeyLog::CutBack(uint64_t size) {
  std::string().swap(buffer_);
  block_start_ = 0;
  KF_ASSIGN(auto file, files_->Open(path_, io::OpenMode::kUpdate));
  KF_TRY(file->Truncate(size));
  flushed_ = size;
  return WalkBlocks(*file, [&](const BlockHeader& header, uint64_t) { last_crc_ = header.crc; });
}

Status KeyLog::MoveOver(KeyLog& other) {
  KF_TRY(Sync());
  KF_TRY(files_->Rename(path_, other.path_));
  other = KeyLog(*files_, other.path_, flushed_);
  other.last_crc_ = last_crc_;
  flushed_ = 0;
  return {};
}

std::string QualifiedName(Db db, std::string_view key) {
  return std::string(reinterpret_cast<const char*>(&db), sizeof db).append(key);
}

}  // namespace keyferry::migrate
