// Turns the source's commands into the target's, for the stream and for files alike. It is pure: it
// asks no server and touches no file.
#pragma once

#include <set>

#include "core/keys/key_writer.h"
#include "core/keys/selection.h"
#include "migrate/translate/batch.h"
#include "migrate/translate/effects.h"
#include "migrate/translate/expiry_commands.h"
#include "migrate/translate/plain_forms.h"
#include "migrate/translate/source_command.h"

namespace keyferry::migrate {

// A command that the target cannot run as it stands is restated where that is exact. Otherwise the
// keys that it writes are put in doubt, to be read from the source. A file has no source, so its
// command is then refused.
enum class Origin { kStream, kFile };

// What the caller knows as of now. Each part is read only for the commands that it is about.
struct Circumstances {
  HoldRule hold;
  bool after_switch = false;
  // The shard's, if the source is a cluster. Another's key is left to its owner.
  const SlotSet* slots = nullptr;
  // Those of the command's keys that the target had before us, by the source's database.
  std::set<std::pair<Db, std::string_view>> foreign_keys;

  // For a command whose reach is unknown, and a script that strays: whether others use the target.
  bool shared = false;
  // For a flush or a swap: the target's databases that are in use, and whether all in them is ours.
  std::set<Db> databases;
  bool owns_databases = false;
  // For FUNCTION: the libraries that are ours alone.
  std::set<std::string> libraries;
  // For COPY. Valkey leaves out a hash's expired fields, and never streams their deletion.
  bool copy_drops_fields = false;
  // For a command that could be relayed across slots: whether either key's value is in doubt.
  bool in_doubt = false;
  // For PUBLISH.
  bool carries_messages = false;
};

class Translator final : private DeadlinePolicy {
 public:
  // `owner` tells the names that large values are built under from any other writer's.
  Translator(Origin origin, const Selection& selection, const Capabilities& target,
             ScriptCache& scripts, std::string owner);

  // Adds the operations to `batch`. Gives the effects, which are valid until the next call.
  Result<std::span<const Effect>> Translate(const SourceCommand& command, const Circumstances& now,
                                            Batch& batch);

 private:
  // For which of its keys the target is given the effect of a command that links them.
  enum class Carried { kNoKey, kFirstKey, kEachKey, kWhole };

  // All of these are about `command_`.
  Status Dispatch(const SourceCommand& command);
  [[nodiscard]] std::string Objection() const;
  void Refuse(std::string_view why);
  Status ChooseKeys();
  Result<bool> Admit(Db db, std::string_view key);
  Status UseDb(Db db);
  Result<Deadline> Place(const Expiring& what, Deadline real) override;

  Status TranslateKeyed();
  void AppendEach();
  void LeaveOutByType();

  Status TranslateLinked();
  [[nodiscard]] std::string LinkedObjection() const;
  [[nodiscard]] bool KeysGoTogether() const;
  void AppendWhole();
  bool AppendRelayed();
  Carried AppendHalves();
  void NoteLinkedKeys(Carried carried);
  void NoteFlow();

  Status TranslateKeyless();
  void TranslateFlush(std::optional<Db> db);
  Status TranslateSwap();
  Status TranslateFunction();
  void TranslateSlots();
  void TranslateMessage();
  [[nodiscard]] bool OwnsAlone(Db db) const;

  [[nodiscard]] bool rereads() const { return origin_ == Origin::kStream; }
  [[nodiscard]] bool carries_all() const { return carried_count_ == carried_.size(); }

  const Origin origin_;
  const Selection& selection_;
  const Capabilities& target_;
  ScriptCache& scripts_;
  KeyWriter writer_;
  PlainForms plain_;
  ExpiryCommands expiry_;
  SourceCommand restated_;
  std::optional<Db> last_db_;

  // Of the present call.
  const SourceCommand* command_ = nullptr;
  const Circumstances* now_ = nullptr;
  Batch* batch_ = nullptr;
  std::vector<Effect> effects_;
  std::vector<bool> carried_;
  size_t carried_count_ = 0;
};

}  // namespace keyferry::migrate
