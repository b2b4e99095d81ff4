#include "migrate/apply/journal/key_names.h"

#include "core/base/text.h"
#include "core/rdb/reader.h"
#include "core/resp/command_table.h"
#include "migrate/translate/source_command.h"

namespace keyferry::migrate {
namespace {

constexpr size_t kKeysPerList = 1000;
constexpr size_t kCommandReadBytes = 256 << 10;

}  // namespace

Status NameCollector::AddSnapshot(io::ByteSource& bytes) {
  rdb::Reader reader(bytes);
  for (;;) {
    const auto record = reader.Next();
    if (record.status().Is(Code::kTruncated) || record.status().Is(Code::kDamaged)) return {};
    KF_TRY(record);
    if ((*record)->type == rdb::Record::Type::kEnd) return {};
    if ((*record)->type == rdb::Record::Type::kKey) KF_TRY(Add((*record)->db, (*record)->name));
  }
}

Status NameCollector::AddCommandFile(io::ByteSource& bytes) {
  resp::CommandScanner scanner;
  std::string buffer;
  size_t start = 0;
  uint64_t position = 0;
  Db db = 0;
  for (;;) {
    const resp::Scan scan = scanner.Next(std::string_view(buffer).substr(start));
    if (scan == resp::Scan::kMalformed) return {};
    if (scan == resp::Scan::kNeedMore) {
      buffer.erase(0, std::exchange(start, 0));
      const size_t kept = buffer.size();
      buffer.resize(kept + kCommandReadBytes);
      KF_ASSIGN(const size_t read, bytes.ReadAt(position, std::span(buffer).subspan(kept)));
      if (read == 0) return {};
      buffer.resize(kept + read);
      position += read;
      continue;
    }
    start += scanner.raw().size();
    const resp::Args args = scanner.args();
    if (scanner.form() != resp::CommandScanner::Form::kArray) continue;
    if (args.size() == 2 && EqualsIgnoreCase(args[0], "select")) {
      db = ParseInt<Db>(args[1]).value_or(db);
    }
    KF_TRY(AddCommand(db, args));
  }
}

Status NameCollector::AddCommand(Db db, resp::Args args) {
  resp::GuessKeys(args, keys_);
  for (const std::string_view key : keys_) KF_TRY(Add(db, key));
  if (keys_.empty()) return {};
  const Db destination = DestinationDb(db, args);
  return destination == db ? Status() : Add(destination, keys_.back());
}

Status NameCollector::Add(Db db, std::string_view key) {
  KeyList& list = lists_[db];
  list.db = db;
  if (list.keys.empty() || list.keys.back() != key) list.keys.emplace_back(key);
  return list.keys.size() < kKeysPerList ? Status() : HandOn(list);
}

Status NameCollector::HandOn(KeyList& list) {
  KF_TRY(loop_.Sleep(Millis(0)));
  if (!list.keys.empty()) KF_TRY(visit_(list));
  list.keys.clear();
  return {};
}

Status NameCollector::Finish() {
  for (auto& [db, list] : lists_) KF_TRY(HandOn(list));
  return {};
}

}  // namespace keyferry::migrate
