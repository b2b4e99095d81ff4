// What each type byte of the format stands for.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

namespace keyferry::rdb {

inline constexpr int kNewestRedisVersion = 14;
// Valkey's own numbering starts here. Such a server knows Redis's encodings up to version 11 only.
inline constexpr int kValkeyVersion = 80;

enum class Kind { kString, kList, kSet, kSortedSet, kHash, kStream, kArray, kModule };

// As TYPE says it; "module" for a module's value.
std::string_view KindName(Kind kind);

enum class ValueLayout {
  kString,
  kElements,    // A count, then each element on its own.
  kPacked,      // One string that holds all elements.
  kNodes,       // A count, then packed strings.
  kMixedNodes,  // A count, then strings that are each marked as packed or as one element.
  kStream,
  kArray,
  kModule,
};

enum class Packing { kNone, kZipmap, kIntset, kZiplist, kListpack };

// What goes with each member or field, besides a hash's value.
enum class Extra {
  kNone,
  kTextScore,
  kBinaryScore,
  kDeadline,          // 0 for none. Before the field, or in a packed string after the value.
  kRelativeDeadline,  // Before the field, counted from the earliest.
  kTrailingDeadline,  // After the value; -1 for none.
};

struct Encoding {
  uint8_t type;
  int version;  // The first RDB version that has it.
  Kind kind;
  ValueLayout layout;
  Packing packing = Packing::kNone;
  Extra extra = Extra::kNone;
  bool starts_with_earliest_deadline = false;

  [[nodiscard]] bool has_stream_counters() const { return version >= 10; }
  [[nodiscard]] bool has_consumer_activity() const { return version >= 11; }
  [[nodiscard]] bool has_idempotency() const { return version >= 13; }
  [[nodiscard]] bool has_released_entries() const { return version >= 14; }
};

// Null if a file or payload of that version has no such type that can be read.
const Encoding* FindEncoding(uint8_t type, int version);
// Why FindEncoding gave nothing.
std::string UnknownTypeProblem(uint8_t type);

// "vectorset" in its first layout: the module type that is part of Redis 8.
inline constexpr uint64_t kVectorSetModuleId = 0xbde72da2bb1eb400;

// The nine characters that name a module's data type.
std::string ModuleName(uint64_t module_id);

}  // namespace keyferry::rdb
