#include "migrate/reconcile/write_watch.h"

#include "core/resp/command_table.h"

namespace keyferry::migrate {
namespace {

bool WritesUnnamedKeys(resp::Args args) {
  const resp::CommandSpec* spec = args.empty() ? nullptr : resp::FindCommand(args[0]);
  const resp::Role role = spec != nullptr ? spec->role : resp::Role::kWrite;
  return role == resp::Role::kFlushAll || role == resp::Role::kFlushDb ||
         role == resp::Role::kSwapDb || role == resp::Role::kEval || role == resp::Role::kEvalSha;
}

}  // namespace

WriteWatch::WriteWatch(aof::Store& store, StreamPoint from, std::vector<std::string> keys)
    : store_(store), from_(from), keys_(std::move(keys)) {}

const std::vector<std::string>& WriteWatch::WrittenBy(StreamPoint to) {
  all_written_ = all_written_ || !ReadUpTo(to);
  return all_written_ ? keys_ : written_;
}

bool WriteWatch::AnyWrittenByNow() {
  const aof::View view = store_.view();
  return !WrittenBy({view.epoch, view.received}).empty();
}

bool WriteWatch::ReadUpTo(StreamPoint to) {
  if (from_.epoch != to.epoch || from_.offset > to.offset) return false;
  if (from_.offset == to.offset) return true;
  if (!cursor_) {
    auto cursor = store_.OpenCursor(from_);
    if (!cursor.ok()) return false;
    cursor_ = std::move(*cursor);
    unwritten_.insert(keys_.begin(), keys_.end());
  }
  while (cursor_->offset() < to.offset) {
    const auto entry = cursor_->Next();
    if (!entry.ok() || *entry == nullptr || WritesUnnamedKeys((*entry)->args)) return false;
    for (const std::string_view arg : (*entry)->args) {
      if (unwritten_.erase(arg) > 0) written_.emplace_back(arg);
    }
  }
  return true;
}

}  // namespace keyferry::migrate
