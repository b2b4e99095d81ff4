#include "migrate/import/walk.h"

#include <algorithm>

#include "core/base/text.h"

namespace keyferry::migrate::import {
namespace {

constexpr uint64_t kWalkBytes = 256 << 10;

Status WalkRecords(const InputFile& part, size_t index, const Walker& walker) {
  rdb::Reader reader(*part.bytes);
  for (;;) {
    KF_ASSIGN(const rdb::Record* record, reader.Next().In(part.name));
    KF_TRY(walker.on_record(*record, reader.value(), {index, reader.position(), record->db}));
    if (record->type == rdb::Record::Type::kEnd) return {};
  }
}

Status Damaged(const InputFile& part, Place at, std::string_view cause) {
  return Error(Code::kDamaged, "{}: the command at byte {} is damaged: {}", part.name, at.position,
               cause);
}

Status WalkCommands(const InputFile& part, Place at, uint64_t end, const Walker& walker) {
  resp::CommandScanner scanner;
  std::string buffer;
  for (size_t used = 0; at.position < end;) {
    const resp::Scan scan = scanner.Next(std::string_view(buffer).substr(used));
    if (scan == resp::Scan::kMalformed) return Damaged(part, at, scanner.error().message());
    if (scan == resp::Scan::kNeedMore) {
      buffer.erase(0, std::exchange(used, 0));
      const size_t held = buffer.size();
      if (at.position + held == end) return Damaged(part, at, "it is cut short");
      buffer.resize(held + std::min(kWalkBytes, end - at.position - held));
      KF_TRY(part.bytes->ReadExactly(at.position + held, std::span(buffer).subspan(held))
                 .In(part.name));
      continue;
    }
    const resp::Args args = scanner.args();
    const bool is_command = scanner.form() == resp::CommandScanner::Form::kArray;
    if (is_command && EqualsIgnoreCase(args[0], "select")) {
      const auto db = args.size() == 2 ? ParseInt<Db>(args[1]) : std::nullopt;
      if (!db) return Damaged(part, at, "SELECT names no database");
      at.db = *db;
    } else if (is_command) {
      KF_TRY(walker.on_command({.args = args, .raw = scanner.raw(), .db = at.db}, at));
    }
    used += scanner.raw().size();
    at.position += scanner.raw().size();
  }
  return {};
}

}  // namespace

Status Walk(const InputFiles& input, const Stretch& stretch, const Walker& walker) {
  const size_t parts = stretch.until ? stretch.until->part + 1 : input.size();
  for (size_t index = stretch.from.part; index < parts; ++index) {
    const InputFile& part = input[index];
    Place at = index == stretch.from.part ? stretch.from : Place{index};
    if (at.position < part.rdb_size) {
      if (walker.on_record) KF_TRY(WalkRecords(part, index, walker));
      at.position = part.rdb_size;
    }
    const bool is_last = stretch.until && stretch.until->part == index;
    KF_TRY(WalkCommands(part, at, is_last ? stretch.until->position : part.size, walker));
  }
  return {};
}

}  // namespace keyferry::migrate::import
