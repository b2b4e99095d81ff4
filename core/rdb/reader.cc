#include "core/rdb/reader.h"

#include "core/base/text.h"
#include "core/rdb/skip.h"
#include "core/rdb/string_codec.h"

namespace keyferry::rdb {
namespace {

constexpr std::string_view kRedisMagic = "REDIS";
constexpr std::string_view kValkeyMagic = "VALKEY";
constexpr size_t kHeaderBytes = 9;
constexpr int kFirstVersionWithChecksum = 5;

enum Opcode : uint8_t {
  kSlotImport = 243,  // In Valkey. In Redis, a module's metadata on the next key.
  kSlotInfo = 244,
  kFunction = 245,
  kPreviewFunction = 246,
  kModuleAux = 247,
  kIdleTime = 248,
  kFrequency = 249,
  kAux = 250,
  kSizeHint = 251,
  kDeadlineMs = 252,
  kDeadlineSeconds = 253,
  kSelect = 254,
  kEnd = 255,
};

}  // namespace

bool LooksLikeRdb(std::string_view start) {
  return start.starts_with(kRedisMagic) || start.starts_with(kValkeyMagic);
}

Reader::Reader(io::ByteSource& source) : input_(source, Input::kNoEnd) { input_.EnableChecksum(); }

Result<const Record*> Reader::Next() {
  if (failure_.ok() && state_ != State::kEnded) failure_ = Advance();
  KF_TRY(failure_);
  return &record_;
}

Status Reader::Advance() {
  if (state_ == State::kInValue) {
    const Status skipped = value_.Finish();
    if (!skipped.ok()) return skipped.In("key " + Quote(name_));
  } else if (state_ == State::kAtHeader) {
    KF_TRY(ReadHeader());
  }
  state_ = State::kBetweenRecords;
  position_ = input_.position();
  record_ = {.db = record_.db};
  while (input_.ok()) {
    const uint8_t first = input_.Byte();
    if (first < kSlotImport) {
      ReadKey(first);
      break;
    }
    if (ReadOpcode(first)) break;
  }
  return input_.status();
}

Status Reader::ReadHeader() {
  const std::string_view header = input_.Take(kHeaderBytes);
  KF_TRY(input_.status());
  const bool valkey = header.starts_with(kValkeyMagic);
  const std::optional<int> version =
      ParseInt<int>(header.substr(valkey ? kValkeyMagic.size() : kRedisMagic.size()));
  if (!LooksLikeRdb(header) || !version) {
    return Error(Code::kDamaged, "not an RDB file: it starts with {}", Quote(header));
  }
  if (valkey ? *version != kValkeyVersion : (*version < 1 || *version > kNewestRedisVersion)) {
    return Error(Code::kDamaged,
                 "RDB version {} is not supported: keyferry reads 1 to {} and Valkey's {}",
                 *version, kNewestRedisVersion, kValkeyVersion);
  }
  version_ = *version;
  return {};
}

bool Reader::ReadOpcode(uint8_t opcode) {
  switch (static_cast<Opcode>(opcode)) {
    case kDeadlineMs:
      record_.deadline = FromUnixMs(static_cast<int64_t>(input_.Fixed(kTimeBytes)));
      return false;
    case kDeadlineSeconds:
      record_.deadline = Deadline(std::chrono::seconds(SignExtend(input_.Fixed(4), 32)));
      return false;
    case kIdleTime:
      input_.Length();
      return false;
    case kFrequency:
      input_.Byte();
      return false;
    case kSelect: {
      const uint64_t db = input_.Length();
      if (db > INT32_MAX) input_.Damaged("a database number is out of range");
      record_.db = static_cast<Db>(db);
      return false;
    }
    case kSlotInfo:
      Skipper(input_).Lengths(3);
      return false;
    case kSlotImport:
      SkipSlotImport();
      return false;
    case kPreviewFunction:
      input_.Damaged("a function of a Redis 7.0 release candidate cannot be read");
      return false;
    case kSizeHint:
      record_.type = Record::Type::kSizeHint;
      record_.keys = input_.Length();
      input_.Length();  // Keys with a deadline.
      return true;
    case kAux:
      record_.type = Record::Type::kAux;
      record_.name = ReadString(input_, name_);
      record_.text = ReadString(input_, text_);
      return true;
    case kFunction:
      record_.type = Record::Type::kFunction;
      record_.text = ReadString(input_, text_);
      return true;
    case kModuleAux:
      ReadModuleAux();
      return true;
    case kEnd:
      ReadEnd();
      return true;
  }
  return false;
}

void Reader::ReadKey(uint8_t type) {
  const Encoding* encoding = FindEncoding(type, version_);
  if (encoding == nullptr) return input_.Damaged(UnknownTypeProblem(type));
  record_.type = Record::Type::kKey;
  record_.name = ReadString(input_, name_);
  value_.Start(*encoding);
  state_ = State::kInValue;
}

void Reader::ReadModuleAux() {
  record_.type = Record::Type::kModuleAux;
  record_.name = name_ = ModuleName(input_.Length());
  if (static_cast<ModuleItem>(input_.Length()) != ModuleItem::kUnsigned)
    input_.Damaged("a module's own record is damaged");
  input_.Length();  // Whether it comes before or after the keys.
  Skipper(input_).ModuleItems();
}

// The name of a migration job and its ranges of slots.
void Reader::SkipSlotImport() {
  if (version_ < kValkeyVersion) return input_.Damaged(UnknownTypeProblem(kSlotImport));
  Skipper skipper(input_);
  skipper.String();
  for (uint64_t ranges = input_.Length(); ranges > 0 && input_.ok(); --ranges) skipper.Lengths(2);
}

void Reader::ReadEnd() {
  if (version_ >= kFirstVersionWithChecksum) {
    const uint64_t computed = input_.Checksum();
    const uint64_t stored = input_.Fixed(sizeof(uint64_t));
    // A server with `rdbchecksum no` writes zero.
    if (stored != 0 && stored != computed) {
      return input_.Fail(Error(
          Code::kDamaged, "the RDB's checksum is wrong: it says {:016x}, its bytes give {:016x}",
          stored, computed));
    }
  }
  record_.type = Record::Type::kEnd;
  position_ = input_.position();
  state_ = State::kEnded;
}

}  // namespace keyferry::rdb
