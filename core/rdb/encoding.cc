#include "core/rdb/encoding.h"

#include <fmt/core.h>

#include <array>

namespace keyferry::rdb {
namespace {

constexpr uint8_t kPreviewModuleType = 6;
constexpr uint8_t kKeyMetadataOpcode = 243;
constexpr int kLastSharedVersion = 11;

constexpr auto kEncodings = std::to_array<Encoding>({
    {0, 1, Kind::kString, ValueLayout::kString},
    {1, 1, Kind::kList, ValueLayout::kElements},
    {2, 1, Kind::kSet, ValueLayout::kElements},
    {3, 1, Kind::kSortedSet, ValueLayout::kElements, Packing::kNone, Extra::kTextScore},
    {4, 1, Kind::kHash, ValueLayout::kElements},
    {5, 8, Kind::kSortedSet, ValueLayout::kElements, Packing::kNone, Extra::kBinaryScore},
    {7, 8, Kind::kModule, ValueLayout::kModule},
    {9, 2, Kind::kHash, ValueLayout::kPacked, Packing::kZipmap},
    {10, 2, Kind::kList, ValueLayout::kPacked, Packing::kZiplist},
    {11, 2, Kind::kSet, ValueLayout::kPacked, Packing::kIntset},
    {12, 2, Kind::kSortedSet, ValueLayout::kPacked, Packing::kZiplist},
    {13, 4, Kind::kHash, ValueLayout::kPacked, Packing::kZiplist},
    {14, 7, Kind::kList, ValueLayout::kNodes, Packing::kZiplist},
    {15, 9, Kind::kStream, ValueLayout::kStream},
    {16, 10, Kind::kHash, ValueLayout::kPacked, Packing::kListpack},
    {17, 10, Kind::kSortedSet, ValueLayout::kPacked, Packing::kListpack},
    {18, 10, Kind::kList, ValueLayout::kMixedNodes, Packing::kListpack},
    {19, 10, Kind::kStream, ValueLayout::kStream},
    {20, 11, Kind::kSet, ValueLayout::kPacked, Packing::kListpack},
    {21, 11, Kind::kStream, ValueLayout::kStream},
    {22, 12, Kind::kHash, ValueLayout::kElements, Packing::kNone, Extra::kDeadline},
    {23, 12, Kind::kHash, ValueLayout::kPacked, Packing::kListpack, Extra::kDeadline},
    {24, 12, Kind::kHash, ValueLayout::kElements, Packing::kNone, Extra::kRelativeDeadline, true},
    {25, 12, Kind::kHash, ValueLayout::kPacked, Packing::kListpack, Extra::kDeadline, true},
    {26, 13, Kind::kStream, ValueLayout::kStream},
    {27, 14, Kind::kStream, ValueLayout::kStream},
    {28, 14, Kind::kArray, ValueLayout::kArray},
    {22, kValkeyVersion, Kind::kHash, ValueLayout::kElements, Packing::kNone,
     Extra::kTrailingDeadline},
});

using Index = std::array<const Encoding*, 256>;

constexpr Index IndexOf(bool valkey) {
  Index index{};
  for (const Encoding& encoding : kEncodings) {
    if (encoding.version <= kLastSharedVersion || valkey == (encoding.version >= kValkeyVersion)) {
      index[encoding.type] = &encoding;
    }
  }
  return index;
}

constexpr Index kRedisIndex = IndexOf(false);
constexpr Index kValkeyIndex = IndexOf(true);

}  // namespace

std::string_view KindName(Kind kind) {
  constexpr auto kNames = std::to_array<std::string_view>(
      {"string", "list", "set", "zset", "hash", "stream", "array", "module"});
  return kNames[static_cast<size_t>(kind)];
}

const Encoding* FindEncoding(uint8_t type, int version) {
  return version >= kValkeyVersion ? kValkeyIndex[type] : kRedisIndex[type];
}

std::string UnknownTypeProblem(uint8_t type) {
  if (type == kPreviewModuleType) return "a module value of a Redis 4.0 preview cannot be read";
  if (type == kKeyMetadataOpcode) return "a module's metadata on a key cannot be carried";
  return fmt::format("unknown value type {}", type);
}

std::string ModuleName(uint64_t module_id) {
  constexpr std::string_view kAlphabet =
      "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
  constexpr int kVersionBits = 10;
  std::string name;
  for (int shift = 58; shift >= kVersionBits; shift -= 6)
    name += kAlphabet[module_id >> shift & 63];
  return name;
}

}  // namespace keyferry::rdb
