#include "migrate/import/import_pass.h"

#include <algorithm>

#include "core/base/text.h"
#include "migrate/apply/unsupported.h"

namespace keyferry::migrate::import {

bool HasCommands(const InputFiles& input) {
  return std::ranges::any_of(input,
                             [](const InputFile& part) { return part.size > part.rdb_size; });
}

ImportPass::ImportPass(const Import& load, Kind kind, WallTime now)
    : Import(load),
      writer(
          capabilities, *this,
          [this](Db db, std::string_view key) -> Result<std::string> {
            std::string name = ScratchNameFor(target.Route(key), owner_);
            scratch_keys.emplace(selection.Mapped(db), name);
            return name;
          },
          [this](const std::string& what) { return Skip(what); }),
      kind_(kind),
      now_(now),
      holds_keys_(HasCommands(input)),
      owner_(fmt::format("{:016x}", RandomId())) {}

Result<Deadline> ImportPass::Place(const Expiring& what, Deadline real) {
  if (what.bias().IsHeld(real)) return LooksHeld(what, real);
  if (!hold_rule().Holds(what, real)) return real;
  ++tally.held;
  return what.bias().Hold(real);
}

// A hash whose fields expired as it was built would vanish under the commands that follow.
HoldRule ImportPass::hold_rule() const {
  return {holds_keys_ ? Deadline::max() : Deadline::min(), Deadline::max()};
}

Status ImportPass::UseDb(Db db) {
  return dbs.insert(db).second ? capabilities.CheckDb(db, selection.Mapped(db)) : Status();
}

Status ImportPass::Skip(const std::string& what) {
  return SkipUnsupported(options.skip_unsupported, what, tally.skipped,
                         rehearsal() ? SkipLog::kNone : SkipLog::kFirstHundred);
}

}  // namespace keyferry::migrate::import
