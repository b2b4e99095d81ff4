#include "migrate/translate/source_command.h"

#include "core/base/text.h"

namespace keyferry::migrate {

void SourceCommand::Read(const aof::Entry& entry) {
  const resp::CommandSpec* spec = resp::FindCommand(entry.args[0]);
  resp::FindKeys(spec != nullptr ? *spec : kGuessedSpec, entry.args, keys_);
  renamed_ = false;
  Describe(entry, spec);
}

void SourceCommand::Read(const aof::Entry& entry, const resp::CommandSpec* spec,
                         const std::vector<std::string_view>& keys) {
  keys_ = keys;
  renamed_ = spec != nullptr && !spec->name.empty();
  Describe(entry, spec);
}

void SourceCommand::Describe(const aof::Entry& entry, const resp::CommandSpec* spec) {
  entry_ = &entry;
  spec_ = spec;
  role_ = known() ? spec_->role : resp::Role::kWrite;
  destination_ = transfers() ? DestinationDb(entry.db, entry.args) : entry.db;
  if (role_ == resp::Role::kMove && !keys_.empty()) keys_.push_back(keys_[0]);
  script_ = {};
  if (!is_script() || lacks_arguments()) return;
  script_ = scripts_ != nullptr ? scripts_->Call(role_, entry.args) : ScriptCache::kUnknown;
}

std::optional<size_t> SourceCommand::OnlyWritten() const {
  if (!known() || keys_.empty()) return std::nullopt;
  if (role_ == resp::Role::kCopy || spec_->store_from > 0) return keys_.size() - 1;
  const std::string_view name = spec_->name;
  if (name.ends_with("store") || name == "pfmerge" || name == "bitop") return 0;
  return std::nullopt;
}

std::optional<size_t> SourceCommand::Destination() const {
  // Not RENAMENX or MOVE, which leave the first key alone if the second exists.
  if (moves_element() || spec_->name == "smove" || spec_->name == "rename") return 1;
  return OnlyWritten();
}

bool SourceCommand::Writes(size_t key) const { return OnlyWritten().value_or(key) == key; }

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

Db DestinationDb(Db db, resp::Args args) {
  if (args.size() == 3 && EqualsIgnoreCase(args[0], "move"))
    return ParseInt<Db>(args[2]).value_or(db);
  if (!EqualsIgnoreCase(args[0], "copy")) return db;
  for (size_t i = 3; i + 1 < args.size(); ++i) {
    if (EqualsIgnoreCase(args[i], "db")) db = ParseInt<Db>(args[++i]).value_or(db);
  }
  return db;
}

}  // namespace keyferry::migrate
