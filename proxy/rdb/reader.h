// Reads an RDB file record by record, in flat memory, while it may still be arriving.
#pragma once

#include <optional>
#include <string_view>

#include "proxy/base/units.h"
#include "proxy/io/file_system.h"
#include "proxy/rdb/value.h"

namespace keyferry::rdb {

// Views are valid until the next call of Reader::Next.
struct Record {
  enum class Type { kKey, kAux, kFunction, kModuleAux, kSizeHint, kEnd };

  Type type = Type::kEnd;
  Db db = 0;
  std::string_view name;             // The key, the aux field or the module.
  std::string_view text;             // The aux value or the function library's code.
  std::optional<Deadline> deadline;  // Given even if it has passed.
  uint64_t keys = 0;                 // kSizeHint.
};

// Input that ends early is kTruncated, and anything else wrong with it kDamaged.
class Reader {
 public:
  explicit Reader(io::ByteSource& source);

  // Skips a value that was not read. kEnd comes only once the checksum has matched.
  Result<const Record*> Next();
  // The value of the current kKey record.
  Value& value();
  // Where the current record starts; after kEnd, the first byte past the RDB.
  [[nodiscard]] uint64_t position() const;
};

}  // namespace keyferry::rdb
