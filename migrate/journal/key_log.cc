#include "migrate/journal/key_log.h"

#include <bit>
#include <cstring>

#include "proxy/base/crc64.h"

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

}  // namespace

KeyLog::KeyLog(io::FileSystem& files, std::string path, uint64_t size)
    : files_(&files), path_(std::move(path)), flushed_(size) {}

Result<KeyLog> KeyLog::Reopen(io::FileSystem& files, const std::string& path) {
  KF_ASSIGN(auto file, files.Open(path, io::OpenMode::kUpdate));
  KF_ASSIGN(const uint64_t size, file->Size());
  uint64_t end = 0;
  BlockHeader last{};
  while (size - end >= sizeof(BlockHeader)) {
    KF_ASSIGN(const std::string bytes, ReadRange(*file, end, sizeof(BlockHeader)));
    std::string_view view = bytes;
    BlockHeader header{};
    Take(view, header);
    if (header.magic != kMagic || header.size > size - end - sizeof header) break;
    last = header;
    end += sizeof header + header.size;
  }
  KF_ASSIGN(const std::string body, ReadRange(*file, end - last.size, last.size));
  if (body.ends_with('\0') && Crc64(body) != last.crc) end -= sizeof last + last.size;
  if (end < size) KF_TRY(file->Truncate(end));
  return KeyLog(files, path, end);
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
}

Status KeyLog::Flush() {
  if (buffer_.empty()) return {};
  SealBlock();
  KF_ASSIGN(auto file, files_->Open(path_, io::OpenMode::kUpdate));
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
  KF_ASSIGN(auto file, files_->Open(path_, io::OpenMode::kRead));
  KF_ASSIGN(std::string bytes,
            ReadRange(*file, position, std::min(kReadBytes, flushed_ - position)).In(path_));
  std::string_view rest = bytes;
  for (BlockHeader header{}; Take(rest, header); rest.remove_prefix(header.size)) {
    const uint64_t body = position + sizeof header;
    if (header.magic == kMagic && header.size > rest.size()) {
      if (header.size > flushed_ - body) return flushed_;
      if (!entries.empty()) return position;
      KF_ASSIGN(bytes, ReadRange(*file, body, header.size).In(path_));
      rest = bytes;
    }
    const std::string_view block = rest.substr(0, header.size);
    if (header.magic != kMagic || Crc64(block) != header.crc || !DecodeBlock(block, entries)) {
      return Error(Code::kDamaged, "{} is damaged at byte {}", path_, position);
    }
    position = body + header.size;
  }
  return entries.empty() ? flushed_ : position;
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
  return {};
}

Status KeyLog::MoveOver(KeyLog& other) {
  KF_TRY(Sync());
  KF_TRY(files_->Rename(path_, other.path_));
  other = KeyLog(*files_, other.path_, flushed_);
  flushed_ = 0;
  return {};
}

std::string QualifiedName(Db db, std::string_view key) {
  return std::string(reinterpret_cast<const char*>(&db), sizeof db).append(key);
}

}  // namespace keyferry::migrate
