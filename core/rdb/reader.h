// Reads an RDB file record by record, in flat memory, while it may still be arriving.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "core/base/units.h"
#include "core/io/file_system.h"
#include "core/rdb/value.h"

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

// Whether a file that starts with these bytes is an RDB. Six are enough to tell.
bool LooksLikeRdb(std::string_view start);

// Input that ends early is kTruncated, and anything else wrong with it kDamaged.
class Reader {
 public:
  explicit Reader(io::ByteSource& source);

  // Skips a value that was not read. kEnd comes only once the checksum has matched.
  Result<const Record*> Next();
  // The value of the current kKey record.
  Value& value() { return value_; }
  // Where the current record starts; after kEnd, the first byte past the RDB.
  [[nodiscard]] uint64_t position() const { return position_; }
  // The file's RDB version, once Next has been called.
  [[nodiscard]] int version() const { return version_; }

 private:
  enum class State { kAtHeader, kBetweenRecords, kInValue, kEnded };

  Status Advance();
  Status ReadHeader();
  // Whether the opcode completes a record.
  bool ReadOpcode(uint8_t opcode);
  void ReadKey(uint8_t type);
  void ReadModuleAux();
  void SkipSlotImport();
  void ReadEnd();

  Input input_;
  Value value_{input_};
  State state_ = State::kAtHeader;
  Status failure_;
  int version_ = 0;
  uint64_t position_ = 0;
  Record record_;
  std::string name_;
  std::string text_;
};

}  // namespace keyferry::rdb
