#include "migrate/translate/batch.h"

#include <algorithm>

namespace keyferry::migrate {
namespace {

constexpr size_t kKeptBytes = 8 << 20;

}  // namespace

void Batch::Reset(Offset start) {
  if (bytes_.capacity() > kKeptBytes) *this = Batch(*selection_, cluster_);
  if (bytes_.capacity() > kKeptBytes) bytes_.shrink_to_fit();
  from = to = start;
  carried = filtered = client_writes = 0;
  flushes = 0;
  sweep_reason.clear();
  sweep_if_in_doubt.clear();
  sweep_if_values_in_doubt.clear();
  refusals.clear();
  lent.Reset();
  bytes_.clear();
  commands_.clear();
  notes_.clear();
  noted_keys_.clear();
  dbs_.clear();
  selected_.reset();
  transaction_ = transactions_ = 0;
}

void Batch::Carry(const aof::Entry& entry, std::span<const std::string_view> keys) {
  std::string& out = Open(entry.db, keys.empty() ? std::string_view() : keys[0]);
  if (!lent.lends()) {
    out += entry.raw;
    return;
  }
  std::vector<const char*> key_places;
  key_places.reserve(keys.size());
  for (const std::string_view key : keys) key_places.push_back(key.data());
  std::ranges::sort(key_places);
  resp::AppendHeader(out, '*', std::ssize(entry.args));
  for (const std::string_view arg : entry.args)
    resp::AppendBulk(out,
                     std::ranges::binary_search(key_places, arg.data()) ? arg : lent.Lend(arg));
}

std::string& Batch::OpenInDb(Db target_db, Reach reach) {
  Select(0, target_db);
  return Push(0, Slot{}, reach);
}

void Batch::AppendSelect(Db db, Db target_db) {
  resp::AppendCommand(Push(db, Slot{}, Reach::kOurs), {"SELECT", resp::Decimal(target_db)});
  Touch(target_db);
}

void Batch::AddNote(NoteKind kind, Db db, std::string_view key) {
  notes_.push_back({kind, db, noted_keys_.size(), key.size()});
  noted_keys_ += key;
}

std::string_view Batch::BytesOf(size_t command) const {
  const size_t end = command + 1 < commands_.size() ? commands_[command + 1].begin : bytes_.size();
  return bytes().substr(commands_[command].begin, end - commands_[command].begin);
}

}  // namespace keyferry::migrate
