// The commands that carry a deadline, rewritten so that it is placed as the expiry mode wants.
// Conditions such as NX and GT are dropped where the stream shows that they were met, since a held
// deadline would compare wrongly.
#pragma once

#include <vector>

#include "migrate/replay/batch.h"
#include "proxy/aof/store.h"
#include "proxy/resp/command_table.h"

namespace keyferry::migrate {

class ExpiryCommands {
 public:
  ExpiryCommands(const Abilities& target, Placer& deadlines, KeyWriter& writer)
      : target_(target), deadlines_(deadlines), writer_(writer) {}

  // For a command of any role: one without a deadline goes as it is.
  Status Translate(resp::Role role, const aof::Entry& entry, std::string_view key, Batch& batch);

 private:
  Status Set(const aof::Entry& entry, Batch& batch);
  Status Restore(const aof::Entry& entry, Batch& batch);
  Status ExpireFields(const aof::Entry& entry, Batch& batch);

  const Abilities& target_;
  Placer& deadlines_;
  KeyWriter& writer_;
  std::vector<std::string_view> args_;
};

}  // namespace keyferry::migrate
