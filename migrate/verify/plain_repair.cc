#include "migrate/verify/plain_repair.h"

#include <cstdlib>

#include "migrate/keys/key_reader.h"
#include "migrate/keys/writes.h"

namespace keyferry::migrate {

Status PlainRepair::Copy(size_t source, Db db, const std::string& key) {
  Servers& target = sides_.target();
  if (!abilities_) {
    KF_ASSIGN(abilities_, Abilities::Of(target));
  }
  KeyReader reader(sides_.source(source));
  reader.SpoolIn(files_, TemporaryDir());
  KF_TRY(reader.Read({db, {key}}, KeyReader::Parts::kValueAndDeadline));
  const KeyState& state = reader.state(0);

  Writes writes(target, sides_.selection());
  KF_TRY(writes.Use(db));
  if (!state.exists) {
    resp::AppendCommand(writes.Open(db, key), {"UNLINK", key});
    return writes.Flush();
  }
  RealDeadlines deadlines;
  KeyWriter writer(
      *abilities_, deadlines,
      [&](Db, std::string_view name) {
        return Result(ScratchNameFor(target.Route(name), "verify"));
      },
      [](const std::string& what) { return Status(Code::kFailed, what); });
  KF_ASSIGN(const OpenDump dump, OpenDump::Of(state));
  KF_TRY(writer.Write(writes, db, key, dump.payload->value(), state.deadline));
  return writes.Flush();
}

std::string TemporaryDir() {
  const char* dir = std::getenv("TMPDIR");
  return dir != nullptr && *dir != '\0' ? dir : "/tmp";
}

}  // namespace keyferry::migrate
