#include "migrate/files/pass.h"

#include <algorithm>

#include "migrate/replay/skip.h"
#include "proxy/base/text.h"

namespace keyferry::migrate::files {

bool HasCommands(const Input& input) {
  return std::ranges::any_of(input, [](const Part& part) { return part.size > part.rdb_size; });
}

Pass::Pass(const Job& job, Kind kind, WallTime now)
    : Job(job),
      writer(
          abilities, *this,
          [this](Db db, std::string_view key) -> Result<std::string> {
            std::string name = ScratchNameFor(target.Route(key), owner_);
            scratch_keys.emplace(shared.selection.Mapped(db), name);
            return name;
          },
          [this](const std::string& what) { return Skip(what); }),
      kind_(kind),
      now_(now),
      holds_keys_(HasCommands(input)),
      owner_(fmt::format("{:016x}", RandomId())) {}

Result<Deadline> Pass::Place(const Expiring& what, Deadline real) {
  if (what.bias().IsHeld(real)) return LooksHeld(what, real);
  // A hash whose fields expired as it was built would vanish under the commands that follow.
  if (!(holds_keys_ || what.field) || !what.bias().CanHold(real)) return real;
  ++tally.held;
  return what.bias().Hold(real);
}

Result<bool> Pass::Admit(Db db, std::string_view key) {
  if (!shared.selection.TargetDb(db) || !shared.selection.Includes(key)) return false;
  KF_TRY(UseDb(db));
  ++tally.names;
  return true;
}

Status Pass::UseDb(Db db) {
  return dbs.insert(db).second ? abilities.CheckDb(db, shared.selection.Mapped(db)) : Status();
}

Status Pass::Skip(const std::string& what) {
  return SkipUnsupported(shared.options, what, tally.skipped,
                         rehearsal() ? SkipLog::kNone : SkipLog::kFirstHundred);
}

}  // namespace keyferry::migrate::files
