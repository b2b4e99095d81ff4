#include "proxy/link/scan/base_builder.h"

#include "core/base/crc64.h"
#include "core/rdb/value.h"

namespace keyferry::scan {
namespace {

// For a file with no key. Every server that has SCAN reads it.
constexpr int kOldestVersion = 6;
constexpr char kDeadlineMs = '\xfc';
constexpr char kSelect = '\xfe';
constexpr char kEnd = '\xff';
constexpr uint64_t kOneByteLengths = 64;
constexpr char kFourByteLength = '\x80';

}  // namespace

void BaseBuilder::Begin(int version) {
  if (std::exchange(begun_, true)) return;
  pending_ += version >= rdb::kValkeyVersion ? fmt::format("VALKEY{:03}", version)
                                             : fmt::format("REDIS{:04}", version);
}

void BaseBuilder::Add(const Dump& dump, int version) {
  Begin(version);
  if (std::exchange(db_, dump.db) != dump.db) {
    pending_ += kSelect;
    AppendLength(dump.db);
  }
  if (dump.deadline) {
    pending_ += kDeadlineMs;
    AppendLittleEndian(ToUnixMs(*dump.deadline));
  }
  pending_ += dump.payload.front();
  AppendLength(dump.key.size());
  pending_ += dump.key;
  pending_ += dump.payload.substr(1, dump.payload.size() - rdb::kPayloadOverheadBytes);
}

void BaseBuilder::Finish() {
  Begin(kOldestVersion);
  pending_ += kEnd;
  AppendLittleEndian(Crc64(pending_, crc_));
}

std::string BaseBuilder::Take() {
  crc_ = Crc64(pending_, crc_);
  return std::exchange(pending_, {});
}

void BaseBuilder::AppendLength(uint64_t length) {
  if (length >= kOneByteLengths) {
    pending_ += kFourByteLength;
    for (const int shift : {24, 16, 8}) pending_ += static_cast<char>(length >> shift);
  }
  pending_ += static_cast<char>(length);
}

void BaseBuilder::AppendLittleEndian(uint64_t value) {
  for (size_t i = 0; i < sizeof value; ++i) pending_ += static_cast<char>(value >> (8 * i));
}

}  // namespace keyferry::scan
