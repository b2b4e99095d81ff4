#include "migrate/apply/journal/foreign_keys.h"

#include <xxhash.h>

#include <algorithm>
#include <array>
#include <vector>

namespace keyferry::migrate {
namespace {

constexpr uint64_t kEmpty = 0;
constexpr uint64_t kErased = 1;
constexpr uint64_t kCellsPerKey = 3;
constexpr uint64_t kSpareCells = 1 << 16;
constexpr size_t kCellsPerRead = 8;
constexpr uint64_t kCellsPerWrite = 1 << 13;
// The rest of a cell is its checksum.
constexpr uint64_t kValueMask = (uint64_t{1} << 48) - 1;

}  // namespace

Result<std::unique_ptr<ForeignKeys>> ForeignKeys::Create(io::FileSystem& files,
                                                         const std::string& path,
                                                         uint64_t expected_keys) {
  KF_ASSIGN(auto file, files.Open(path, io::OpenMode::kCreate));
  const uint64_t cells = expected_keys * kCellsPerKey + kSpareCells;
  std::unique_ptr<ForeignKeys> table(new ForeignKeys(std::move(file), path, cells, true));
  std::vector<uint64_t> empty;
  for (uint64_t first = 0; first <= cells; first += empty.size()) {
    empty.resize(std::min(kCellsPerWrite, cells + 1 - first));
    for (size_t i = 0; i < empty.size(); ++i) empty[i] = table->Encode(first + i, kEmpty);
    KF_TRY(table->file_->WriteAt(first * sizeof first, {reinterpret_cast<const char*>(empty.data()),
                                                        empty.size() * sizeof first}));
  }
  table->unsynced_ = true;
  return table;
}

Result<std::unique_ptr<ForeignKeys>> ForeignKeys::Open(io::FileSystem& files,
                                                       const std::string& path, int format) {
  KF_ASSIGN(auto file, files.Open(path, io::OpenMode::kUpdate));
  KF_ASSIGN(const uint64_t size, file->Size());
  const bool checked = format > 1;
  const uint64_t cells = std::max<uint64_t>(size / sizeof size, 1) - (checked ? 1 : 0);
  std::unique_ptr<ForeignKeys> table(new ForeignKeys(std::move(file), path, cells, checked));
  if (cells < kSpareCells) return table->Damaged();
  KF_ASSIGN(table->erasures_, table->ReadErasures());
  return table;
}

Status ForeignKeys::Damaged() const {
  return Error(Code::kFailed,
               "{} is missing, damaged or an older copy, and only it tells which keys the target "
               "had before; put it back, or start again with a new --dir",
               path_);
}

uint64_t ForeignKeys::HashOf(Db db, std::string_view key) const {
  const uint64_t hash = XXH3_64bits_withSeed(key.data(), key.size(), db);
  return std::max(checked_ ? hash & kValueMask : hash, kErased + 1);
}

// The checksum covers the cell's place and the table's size too, and its top bit is always set.
uint64_t ForeignKeys::Encode(uint64_t cell, uint64_t value) const {
  if (!checked_) return value;
  const std::array facts = {cells_, cell, value};
  return value | (XXH3_64bits(facts.data(), sizeof facts) & ~kValueMask) | uint64_t{1} << 63;
}

Result<uint64_t> ForeignKeys::Decode(uint64_t cell, uint64_t stored) const {
  const uint64_t value = checked_ ? stored & kValueMask : stored;
  if (Encode(cell, value) != stored) return Damaged();
  return value;
}

Result<uint64_t> ForeignKeys::ReadErasures() {
  uint64_t stored = 0;
  if (!checked_) return stored;
  KF_TRY(file_->ReadAt(cells_ * sizeof stored, {reinterpret_cast<char*>(&stored), sizeof stored}));
  return Decode(cells_, stored);
}

Result<ForeignKeys::Place> ForeignKeys::Find(uint64_t hash) {
  std::array<uint64_t, kCellsPerRead> stored{};
  for (uint64_t step = 0; step < cells_;) {
    const uint64_t first = (hash % cells_ + step) % cells_;
    const size_t count = std::min(kCellsPerRead, cells_ - first);
    const Status read = file_->ReadExactly(
        first * sizeof hash, {reinterpret_cast<char*>(stored.data()), count * sizeof hash});
    KF_TRY(read.Is(Code::kTruncated) ? Damaged() : read);
    for (size_t i = 0; i < count; ++i, ++step) {
      KF_ASSIGN(const uint64_t value, Decode(first + i, stored.at(i)));
      if (value == kEmpty) return Place{first + i, false};
      if (value != hash) continue;
      // An older copy would bring back keys that have become ours.
      KF_ASSIGN(const uint64_t erasures, ReadErasures());
      if (erasures != erasures_) return Damaged();
      return Place{first + i, true};
    }
  }
  return Error(Code::kFailed, "the target gained too many keys while they were being listed");
}

Status ForeignKeys::Write(uint64_t cell, uint64_t value) {
  const uint64_t stored = Encode(cell, value);
  unsynced_ = true;
  return file_->WriteAt(cell * sizeof stored,
                        {reinterpret_cast<const char*>(&stored), sizeof stored});
}

Status ForeignKeys::Insert(Db db, std::string_view key) {
  const std::lock_guard lock(mutex_);
  const uint64_t hash = HashOf(db, key);
  KF_ASSIGN(const Place place, Find(hash));
  return Write(place.cell, hash);
}

Result<bool> ForeignKeys::Contains(Db db, std::string_view key) {
  const std::lock_guard lock(mutex_);
  KF_ASSIGN(const Place place, Find(HashOf(db, key)));
  return place.found;
}

Status ForeignKeys::Erase(Db db, std::string_view key) {
  const std::lock_guard lock(mutex_);
  KF_ASSIGN(const Place place, Find(HashOf(db, key)));
  if (!place.found) return {};
  KF_TRY(Write(place.cell, kErased));
  if (!checked_) return {};
  KF_TRY(Write(cells_, erasures_ + 1));
  ++erasures_;
  return {};
}

Status ForeignKeys::Sync() { return unsynced_.exchange(false) ? file_->Sync() : Status(); }

}  // namespace keyferry::migrate
