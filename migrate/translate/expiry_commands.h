// The commands that carry a deadline, rewritten so that it is placed as the expiry mode wants.
// Conditions such as NX and GT are dropped where the stream shows that they were met, since a held
// deadline would compare wrongly.
#pragma once

#include <vector>

#include "core/resp/command_table.h"
#include "migrate/translate/batch.h"
#include "proxy/aof/store.h"

namespace keyferry::migrate {

class ExpiryCommands {
 public:
  // With `rereads`, a large value that would have to be rebuilt is put in doubt instead.
  ExpiryCommands(const Capabilities& target, DeadlinePolicy& deadlines, KeyWriter& writer,
                 bool rereads)
      : target_(target), deadlines_(deadlines), writer_(writer), rereads_(rereads) {}

  // For a command of any role: one without a deadline goes as it is.
  Status Translate(resp::Role role, const aof::Entry& entry, std::string_view key, Batch& batch);

 private:
  Status Set(const aof::Entry& entry, Batch& batch);
  Status Restore(const aof::Entry& entry, Batch& batch);
  Status ExpireFields(const aof::Entry& entry, Batch& batch);

  const Capabilities& target_;
  DeadlinePolicy& deadlines_;
  KeyWriter& writer_;
  bool rereads_;
  std::vector<std::string_view> args_;
};

}  // namespace keyferry::migrate
