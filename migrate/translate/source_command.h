// A command of the stream or of an AOF, and what its arguments say about its keys.
#pragma once

#include <optional>
#include <vector>

#include "core/resp/command_table.h"
#include "migrate/translate/script_cache.h"
#include "proxy/aof/entry.h"

namespace keyferry::migrate {

// For a command that no server would describe: it is taken to start with its key.
inline constexpr resp::CommandSpec kGuessedSpec = {"", 1, 1, 1};

// Used again for each command, so that none costs an allocation.
class SourceCommand {
 public:
  // Without `scripts`, the worst is assumed of each.
  explicit SourceCommand(ScriptCache* scripts = nullptr) : scripts_(scripts) {}

  // By keyferry's own table. `entry` has arguments, and must last until the next call.
  void Read(const aof::Entry& entry);
  // As a server has described it; null if that does not know the command either.
  void Read(const aof::Entry& entry, const resp::CommandSpec* spec,
            const std::vector<std::string_view>& keys);

  [[nodiscard]] const aof::Entry& entry() const { return *entry_; }
  // Only a known command has a spec.
  [[nodiscard]] bool known() const { return spec_ != nullptr; }
  [[nodiscard]] const resp::CommandSpec& spec() const { return *spec_; }
  [[nodiscard]] resp::Role role() const { return role_; }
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

  // DEL, MSET and their kin, whose keys have no bearing on each other.
  [[nodiscard]] bool splits() const {
    return role_ == resp::Role::kDelete || role_ == resp::Role::kSetMany;
  }
  // RENAME, MOVE and COPY, which give the last key the first one's value and deadline.
  [[nodiscard]] bool transfers() const {
    return role_ == resp::Role::kRename || role_ == resp::Role::kMove || role_ == resp::Role::kCopy;
  }
  // RPOPLPUSH and LMOVE. Their blocking forms are streamed as these.
  [[nodiscard]] bool moves_element() const {
    return known() &&
           (spec_->name == "rpoplpush" || (spec_->name == "lmove" && entry_->args.size() == 5));
  }
  // The one key that is built from the others. Nothing if each may bear on any other.
  [[nodiscard]] std::optional<size_t> Destination() const;
  // False for a key that is only read.
  [[nodiscard]] bool Writes(size_t key) const;
  [[nodiscard]] bool is_of_whole_dbs() const {
    return role_ == resp::Role::kFlushAll || role_ == resp::Role::kFlushDb ||
           role_ == resp::Role::kSwapDb;
  }
  [[nodiscard]] bool is_script() const {
    return role_ == resp::Role::kEval || role_ == resp::Role::kEvalSha;
  }
  // All false for any other command.
  [[nodiscard]] const ScriptCache::Facts& script() const { return script_; }
  // A script that may use keys which it does not name.
  [[nodiscard]] bool strays() const {
    return is_script() && (keys_.empty() || !script_.keeps_to_its_keys);
  }

  // Whether it is one that keyferry has to rewrite, under a name from rename-command.
  [[nodiscard]] bool renamed() const { return renamed_; }
  // Whether nothing says which keys it changes.
  [[nodiscard]] bool reach_unknown() const {
    return known() && spec_->name.empty() && (keys_.empty() || spec_ == &kGuessedSpec);
  }
  // A command that is not in our table, and whose keys are not just its first argument. A prefix
  // would be put in the wrong place.
  [[nodiscard]] bool HasUnusualKeys() const;
  // SORT can read keys that it does not name.
  [[nodiscard]] bool SortsByPattern() const;

 private:
  void Describe(const aof::Entry& entry, const resp::CommandSpec* spec);
  [[nodiscard]] std::optional<size_t> OnlyWritten() const;

  ScriptCache* scripts_;
  const aof::Entry* entry_ = nullptr;
  const resp::CommandSpec* spec_ = nullptr;
  resp::Role role_ = resp::Role::kWrite;
  Db destination_ = 0;
  std::vector<std::string_view> keys_;
  ScriptCache::Facts script_;
  bool renamed_ = false;
};

// The database that MOVE or COPY ... DB writes to; `db` for any other command.
Db DestinationDb(Db db, resp::Args args);

}  // namespace keyferry::migrate
