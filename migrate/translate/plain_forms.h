// Restates the newer commands as plain ones with the same effect. The source has already decided
// their conditions, older targets and the other flavour lack them, and each deadline then stands in
// a command that is about nothing else.
#pragma once

#include <functional>
#include <string>
#include <vector>

#include "core/resp/command_table.h"
#include "migrate/translate/batch.h"
#include "proxy/aof/store.h"

namespace keyferry::migrate {

class PlainForms {
 public:
  using Sink = std::function<Status(const aof::Entry& plain)>;

  explicit PlainForms(const Capabilities& target) : target_(target) {}

  // False for a command that goes as it is, and for every one that Restate gives.
  [[nodiscard]] bool Covers(resp::Role role, resp::Args args) const;
  // Gives `sink` any number of commands, which it adds to `batch`, there to be one transaction.
  Status Restate(resp::Role role, const aof::Entry& entry, Batch& batch, const Sink& sink);

 private:
  Status Set(const aof::Entry& entry, const Sink& sink);
  Status SetMany(const aof::Entry& entry, const Sink& sink);
  Status SetFields(const aof::Entry& entry, const Sink& sink);
  Status TakeFields(const aof::Entry& entry, const Sink& sink);
  Status AddEntry(const aof::Entry& entry, const Sink& sink);
  // From the options in `args_`, which end before `end`.
  void DropIdleLimit(size_t end);
  // Hands on the command in `args_`.
  Status Emit(const aof::Entry& original, const Sink& sink);

  const Capabilities& target_;
  std::vector<std::string_view> args_;
  std::string raw_;
};

// The parts of HSETEX, HPEXPIREAT and their kin. Redis 8 takes options on either side of the
// fields.
struct FieldCommand {
  resp::Args before;
  resp::Args fields;  // With their values, if they have any.
  resp::Args after;

  // Options start at argument `first`. Nothing if the command is malformed.
  static std::optional<FieldCommand> Parse(resp::Args args, size_t first, size_t words_per_field);
  // From the option on; empty if it is absent.
  [[nodiscard]] resp::Args Option(std::string_view name) const;
};

// For a command in a form that no known server sends.
Status Unreadable(const aof::Entry& entry);

}  // namespace keyferry::migrate
