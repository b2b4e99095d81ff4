// A stretch of the stream as commands for the target, and what follows for the journal once the
// target has run them. Its buffers are used again, so a command costs no allocation.
#pragma once

#include <string>
#include <vector>

#include "core/keys/key_writer.h"
#include "core/keys/selection.h"
#include "proxy/aof/entry.h"

namespace keyferry::migrate {

class Batch final : public CommandOutput {
 public:
  // A message is for any node, or with SPUBLISH for the one that has its channel's slot.
  enum class Reach : uint8_t { kKey, kAnyNode, kChannel, kEveryNode, kOurs };
  // What a command moves from its first key to its second, if those are in different slots.
  enum class Relayed : uint8_t { kNothing, kElement, kKey };
  struct Command {
    size_t begin;
    Db db;         // The source's.
    Db target_db;  // Where it runs, if that matters.
    Slot slot;
    Reach reach;
    bool must_change;      // A reply of 0 counts as a refusal.
    uint32_t transaction;  // Shared by the commands of one of the source's; 0 outside any.
    Relayed relay = Relayed::kNothing;
    Slot second_slot{};
  };

  enum class NoteKind : uint8_t {
    kDoubt,
    kEstimated,
    // A command that builds keys from others has its inputs noted, and then its outputs. A doubt on
    // an input's value spreads to the outputs.
    kInput,
    kInputWithDeadline,  // So does one on its deadline.
    kOutput,
  };
  struct Note {
    NoteKind kind;
    Db db;
    size_t begin;
    size_t size;
  };

  struct Refusal {
    size_t command;
    std::string error;
  };

  // For a lone target the batch holds SELECTs. For a cluster each command has its slot and
  // database.
  Batch(const Selection& selection, bool cluster) : selection_(&selection), cluster_(cluster) {}
  void Reset(Offset start);

  std::string& Open(Db db, std::string_view key) override {
    Select(db, selection_->Mapped(db));
    return Push(db, cluster_ ? selection_->TargetSlot(key) : Slot{}, Reach::kKey);
  }
  // The source's command as it is, in the slot of the first of its `keys`.
  void Carry(const aof::Entry& entry, std::span<const std::string_view> keys);
  // A command with no key. The caller appends it.
  std::string& OpenKeyless(Reach reach, Slot slot = {}) { return Push(0, slot, reach); }
  std::string& OpenInDb(Db target_db, Reach reach);
  // Of the last command.
  void ExpectChange() { commands_.back().must_change = true; }
  void RelayTo(Relayed what, std::string_view key) {
    commands_.back().relay = what;
    commands_.back().second_slot = selection_->TargetSlot(key);
  }
  // Records a reply that is an error, or a 0 where a change was expected.
  void NoteReply(size_t command, resp::Token::Type type, int64_t number, std::string_view text) {
    if (type == resp::Token::Type::kError) refusals.push_back({command, std::string(text)});
    if (type == resp::Token::Type::kInteger && number == 0 && commands_[command].must_change) {
      refusals.push_back({command, std::string(kUnknownOutcome)});
    }
  }
  void AddNote(NoteKind kind, Db db, std::string_view key);

  void BeginTransaction() { transaction_ = ++transactions_; }
  void EndTransaction() { transaction_ = 0; }
  [[nodiscard]] bool in_transaction() const { return transaction_ != 0; }

  [[nodiscard]] const std::vector<Command>& commands() const { return commands_; }
  [[nodiscard]] std::string_view bytes() const { return bytes_; }
  [[nodiscard]] std::string_view BytesOf(size_t command) const;
  [[nodiscard]] const std::vector<Note>& notes() const { return notes_; }
  [[nodiscard]] std::string_view KeyOf(const Note& note) const {
    return std::string_view(noted_keys_).substr(note.begin, note.size);
  }
  // The target's databases that the commands touch, perhaps more than once each.
  [[nodiscard]] const std::vector<Db>& dbs() const { return dbs_; }
  void Touch(Db target_db) { dbs_.push_back(target_db); }

  Offset from;
  Offset to;
  uint64_t carried = 0;
  uint64_t filtered = 0;
  uint64_t client_writes = 0;
  int flushes = 0;
  std::string sweep_reason;  // Why every key must be checked afterwards; usually empty.
  // The same, if any key is in doubt by then. Until it is confirmed, that is not known.
  std::string sweep_if_in_doubt;
  std::string sweep_if_values_in_doubt;  // As that, but doubts about deadlines do not count.
  std::vector<Refusal> refusals;
  // Of the last command, if that is very large. The batch must be sent before another is read.
  LentArguments lent;

 private:
  void Select(Db db, Db target_db) {
    if (!cluster_ && selected_ != target_db) AppendSelect(db, target_db);
    selected_ = target_db;
  }
  void AppendSelect(Db db, Db target_db);
  std::string& Push(Db db, Slot slot, Reach reach) {
    commands_.push_back(
        {bytes_.size(), db, selected_.value_or(0), slot, reach, false, transaction_});
    return bytes_;
  }

  const Selection* selection_;
  bool cluster_;
  std::string bytes_;
  std::vector<Command> commands_;
  std::vector<Note> notes_;
  std::string noted_keys_;
  std::vector<Db> dbs_;
  std::optional<Db> selected_;
  uint32_t transaction_ = 0;
  uint32_t transactions_ = 0;
};

}  // namespace keyferry::migrate
