#include "migrate/journal/foreign_keys.h"

#include <xxhash.h>

#include <algorithm>
#include <array>

namespace keyferry::migrate {
namespace {

constexpr uint64_t kEmpty = 0;
constexpr uint64_t kErased = 1;
constexpr uint64_t kCellsPerKey = 3;
constexpr uint64_t kSpareCells = 1 << 16;
constexpr size_t kCellsPerRead = 8;

uint64_t HashOf(Db db, std::string_view key) {
  return std::max<uint64_t>(XXH3_64bits_withSeed(key.data(), key.size(), db), kErased + 1);
}

}  // namespace

Result<std::unique_ptr<ForeignKeys>> ForeignKeys::Create(io::FileSystem& files,
                                                         const std::string& path,
                                                         uint64_t expected_keys) {
  KF_ASSIGN(auto file, files.Open(path, io::OpenMode::kCreate));
  KF_TRY(file->Truncate((expected_keys * kCellsPerKey + kSpareCells) * sizeof(uint64_t)));
  return Open(files, path);
}

Result<std::unique_ptr<ForeignKeys>> ForeignKeys::Open(io::FileSystem& files,
                                                       const std::string& path) {
  KF_ASSIGN(auto file, files.Open(path, io::OpenMode::kUpdate));
  KF_ASSIGN(const uint64_t size, file->Size());
  const uint64_t cells = size / sizeof(uint64_t);
  if (cells < kSpareCells) return Error(Code::kDamaged, "{} is cut short", path);
  return std::unique_ptr<ForeignKeys>(new ForeignKeys(std::move(file), cells));
}

Result<ForeignKeys::Place> ForeignKeys::Find(uint64_t hash) {
  std::array<uint64_t, kCellsPerRead> cells{};
  for (uint64_t step = 0; step < cells_;) {
    const uint64_t first = (hash % cells_ + step) % cells_;
    KF_ASSIGN(
        const size_t read,
        file_->ReadAt(first * sizeof hash, {reinterpret_cast<char*>(cells.data()), sizeof cells}));
    if (read < sizeof hash) break;
    for (size_t i = 0; i < read / sizeof hash; ++i, ++step) {
      if (cells.at(i) == hash || cells.at(i) == kEmpty) {
        return Place{(first + i) * sizeof hash, cells.at(i) == hash};
      }
    }
  }
  return Error(Code::kFailed, "the target gained too many keys while they were being listed");
}

Status ForeignKeys::Write(uint64_t position, uint64_t cell) {
  return file_->WriteAt(position, {reinterpret_cast<const char*>(&cell), sizeof cell});
}

Status ForeignKeys::Insert(Db db, std::string_view key) {
  const std::lock_guard lock(mutex_);
  const uint64_t hash = HashOf(db, key);
  KF_ASSIGN(const Place place, Find(hash));
  return Write(place.position, hash);
}

Result<bool> ForeignKeys::Contains(Db db, std::string_view key) {
  const std::lock_guard lock(mutex_);
  KF_ASSIGN(const Place place, Find(HashOf(db, key)));
  return place.found;
}

Status ForeignKeys::Erase(Db db, std::string_view key) {
  const std::lock_guard lock(mutex_);
  KF_ASSIGN(const Place place, Find(HashOf(db, key)));
  return place.found ? Write(place.position, kErased) : Status();
}

}  // namespace keyferry::migrate
