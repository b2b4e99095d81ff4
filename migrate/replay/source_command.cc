#include "migrate/replay/source_command.h"

#include "migrate/journal/key_names.h"
#include "proxy/base/text.h"

namespace keyferry::migrate {

Status SourceCommand::Read(const aof::Entry& entry) {
  entry_ = &entry;
  KF_ASSIGN(spec_, catalog_.Look(entry.args, keys_));
  role_ = known() ? spec_->role : resp::Role::kWrite;
  const bool transfers = role_ == resp::Role::kMove || role_ == resp::Role::kCopy;
  destination_ = transfers ? DestinationDb(entry.db, entry.args) : entry.db;
  if (role_ == resp::Role::kMove && !keys_.empty()) keys_.push_back(keys_[0]);
  return {};
}

bool SourceCommand::KeysGoTogether() const {
  if (!target_.cluster || keys_.size() == 1) return true;
  return !target_.proxy && selection_.InOneSlot(keys_);
}

bool SourceCommand::HasUnusualKeys() const {
  return spec_->name.empty() && (keys_.size() != 1 || keys_[0].data() != entry_->args[1].data());
}

bool SourceCommand::SortsByPattern() const {
  const resp::Args args = entry_->args;
  for (size_t i = 2; role_ == resp::Role::kSort && i + 1 < args.size(); ++i) {
    const bool looks_up = EqualsIgnoreCase(args[i], "by") || EqualsIgnoreCase(args[i], "get");
    if (looks_up && args[i + 1].find('*') != std::string_view::npos) return true;
  }
  return false;
}

void SourceCommand::AppendEach(Batch& batch) {
  const resp::Args args = entry_->args;
  const bool deletes = role_ == resp::Role::kDelete;
  if (!carries_all() || !KeysGoTogether() || (!deletes && target_.proxy)) {
    for (size_t i = 0; i < keys_.size(); ++i) {
      if (!carried_[i]) continue;
      std::string& out = batch.Open(entry_->db, keys_[i]);
      deletes ? resp::AppendCommand(out, {args[0], keys_[i]})
              : resp::AppendCommand(out, {"SET", keys_[i], args[2 * i + 2]});
    }
  } else if (spec_->name == "msetnx") {
    // It succeeded on the source, and must not depend on a key that is in doubt on the target.
    args_.assign(args.begin(), args.end());
    args_[0] = "MSET";
    resp::AppendCommand(batch.Open(entry_->db, keys_[0]), args_);
  } else {
    batch.Open(entry_->db, keys_[0]) += entry_->raw;
  }
}

void SourceCommand::AppendWhole(Batch& batch) {
  if (role_ == resp::Role::kMove || role_ == resp::Role::kCopy) return AppendTransfer(batch);
  batch.Open(entry_->db, keys_.empty() ? std::string_view() : keys_[0]) += entry_->raw;
}

// MOVE and COPY name a database, which --db-map may have changed.
void SourceCommand::AppendTransfer(Batch& batch) {
  const Db target_db = selection_.Mapped(destination_);
  const bool same_db = target_db == selection_.Mapped(entry_->db);
  if (same_db && keys_[0] == keys_[1]) return;
  const resp::Decimal number(target_db);
  std::string& out = batch.Open(entry_->db, keys_[0]);
  if (role_ == resp::Role::kMove) {
    resp::AppendCommand(out, {"MOVE", keys_[0], number});
  } else if (same_db) {
    resp::AppendCommand(out, {"COPY", keys_[0], keys_[1], "REPLACE"});
  } else {
    resp::AppendCommand(out, {"COPY", keys_[0], keys_[1], "REPLACE", "DB", number});
  }
  batch.Touch(target_db);
}

}  // namespace keyferry::migrate
