#include "migrate/apply/journal/inventory.h"

#include <sys/stat.h>

#include "core/base/clock.h"
#include "core/base/crc64.h"

namespace keyferry::migrate {
namespace {

constexpr uint64_t kInventoryMagic = 0x31564e49464b;  // "KFINV1"; the digit is the version.
constexpr int64_t kCopiedAfterMs = 2000;

struct StoredInventory {
  uint64_t magic;
  uint64_t seal;
  uint64_t erasures;
  Epoch epoch;
  int64_t offset;
  int64_t written_unix_ms;
  uint64_t crc;

  [[nodiscard]] uint64_t Checksum() const {
    return Crc64({reinterpret_cast<const char*>(this), sizeof *this - sizeof crc});
  }
};

// No copy keeps a file's time of last change.
bool ChangedAfter(const std::string& path, int64_t unix_ms) {
  struct stat facts {};
  return stat(path.c_str(), &facts) == 0 && facts.st_ctim.tv_sec * 1000 - kCopiedAfterMs > unix_ms;
}

}  // namespace

Result<Inventory> Inventory::Open(io::FileSystem& files, const std::string& path) {
  KF_ASSIGN(auto file, files.Open(path, io::OpenMode::kUpdate));
  StoredInventory stored{};
  const Status read = file->ReadExactly(0, {reinterpret_cast<char*>(&stored), sizeof stored});
  if (!read.Is(Code::kTruncated)) KF_TRY(read);
  Inventory inventory(std::move(file));
  if (read.ok() && stored.magic == kInventoryMagic && stored.crc == stored.Checksum()) {
    inventory.last_ = {stored.seal, stored.erasures, {stored.epoch, Offset(stored.offset)}};
    inventory.copied_ = ChangedAfter(path, stored.written_unix_ms);
  }
  return inventory;
}

Status Inventory::Write(const Entry& entry) {
  if (last_ == entry && !copied_) return {};
  StoredInventory stored{kInventoryMagic,
                         entry.seal,
                         entry.erasures,
                         entry.applied.epoch,
                         entry.applied.offset.value(),
                         ToUnixMs(WallNow())};
  stored.crc = stored.Checksum();
  KF_TRY(file_->WriteAt(0, {reinterpret_cast<const char*>(&stored), sizeof stored}));
  last_ = entry;
  copied_ = false;
  return {};
}

}  // namespace keyferry::migrate
