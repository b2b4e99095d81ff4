// A command of the stream or of an AOF, with its keys, and the ways to write it for a target that
// follow from its arguments alone. What to do when none applies is the caller's: the replay reads
// the keys from the source, and a file's load refuses the command.
#pragma once

#include <algorithm>
#include <vector>

#include "migrate/replay/batch.h"
#include "migrate/replay/command_catalog.h"
#include "proxy/aof/store.h"
#include "proxy/base/text.h"

namespace keyferry::migrate {

// Used again for each command, so that none costs an allocation.
class SourceCommand {
 public:
  SourceCommand(CommandCatalog& catalog, const Selection& selection, const Abilities& target)
      : catalog_(catalog), selection_(selection), target_(target) {}

  // `entry` has arguments, and must last until the next call.
  Status Read(const aof::Entry& entry);

  [[nodiscard]] const aof::Entry& entry() const { return *entry_; }
  // Whether keyferry or the target knows the command. Only then is there a spec.
  [[nodiscard]] bool known() const { return spec_ != nullptr; }
  [[nodiscard]] const resp::CommandSpec& spec() const { return *spec_; }
  [[nodiscard]] resp::Role role() const { return role_; }
  [[nodiscard]] bool is_script() const {
    return role_ == resp::Role::kEval || role_ == resp::Role::kEvalSha;
  }
  // DEL, MSET and their kin, whose keys have no bearing on each other.
  [[nodiscard]] bool splits() const {
    return role_ == resp::Role::kDelete || role_ == resp::Role::kSetMany;
  }
  [[nodiscard]] bool lacks_arguments() const {
    return (known() && entry_->args.size() < spec_->min_args) ||
           (role_ == resp::Role::kSetMany && entry_->args.size() % 2 == 0);
  }

  // MOVE has its one name twice, once for each database.
  [[nodiscard]] const std::vector<std::string_view>& keys() const { return keys_; }
  // The source's. That of the last key of MOVE or COPY may be another than the entry's.
  [[nodiscard]] Db DbOf(size_t key) const {
    return key + 1 == keys_.size() ? destination_ : entry_->db;
  }

  // Asks `admit(db, key)`, which gives a Result<bool>, whether each key is carried.
  template <typename Admit>
  Status Choose(Admit admit) {
    carried_.clear();
    carried_count_ = 0;
    for (size_t i = 0; i < keys_.size(); ++i) {
      KF_ASSIGN(const bool carried, admit(DbOf(i), keys_[i]));
      carried_.push_back(carried);
      carried_count_ += carried ? 1 : 0;
    }
    return {};
  }
  // After Choose.
  [[nodiscard]] bool carries(size_t key) const { return carried_[key]; }
  [[nodiscard]] bool carries_all() const { return carried_count_ == keys_.size(); }
  [[nodiscard]] bool carries_none() const { return carried_count_ == 0; }

  // Whether it is one that keyferry has to rewrite, under a name from rename-command.
  [[nodiscard]] bool renamed() const {
    return known() && !spec_->name.empty() && !EqualsIgnoreCase(spec_->name, entry_->args[0]);
  }
  // Whether nothing says which keys it changes.
  [[nodiscard]] bool reach_unknown() const {
    return known() && spec_->name.empty() && (keys_.empty() || CommandCatalog::IsGuess(spec_));
  }
  [[nodiscard]] bool too_new() const { return !known() || !target_.Knows(*spec_); }
  // Whether an argument is over the target's proto-max-bulk-len.
  [[nodiscard]] bool too_large() const {
    const auto fits = [this](std::string_view arg) { return arg.size() <= target_.max_bulk_bytes; };
    return !fits(entry_->raw) && !std::ranges::all_of(entry_->args, fits);
  }
  // Whether the target takes the keys in one command.
  [[nodiscard]] bool KeysGoTogether() const;
  // A command that is not in our table, and whose keys are not just its first argument. A prefix
  // would be put in the wrong place.
  [[nodiscard]] bool HasUnusualKeys() const;
  // SORT can read keys that it does not name.
  [[nodiscard]] bool SortsByPattern() const;

  // For one that splits: whole if it can be, else a carried key at a time.
  void AppendEach(Batch& batch);
  // For any other, all of whose keys are carried and go together.
  void AppendWhole(Batch& batch);

 private:
  void AppendTransfer(Batch& batch);

  CommandCatalog& catalog_;
  const Selection& selection_;
  const Abilities& target_;
  const aof::Entry* entry_ = nullptr;
  const resp::CommandSpec* spec_ = nullptr;
  resp::Role role_ = resp::Role::kWrite;
  Db destination_ = 0;
  std::vector<std::string_view> keys_;
  std::vector<bool> carried_;
  size_t carried_count_ = 0;
  std::vector<std::string_view> args_;
};

}  // namespace keyferry::migrate
