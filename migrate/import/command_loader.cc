#include "migrate/import/command_loader.h"

#include "core/base/text.h"
#include "core/resp/relative_expiry.h"
#include "migrate/import/input_keys.h"

namespace keyferry::migrate::import {
namespace {

constexpr size_t kBatchBytes = 256 << 10;

// A library that the file has deleted once is still among those that a flush names.
bool IsHarmless(std::string_view refusal) {
  return refusal.find("Library not found") != std::string_view::npos;
}

}  // namespace

CommandLoader::CommandLoader(ImportPass& pass)
    : pass_(pass),
      command_(&pass.scripts),
      translator_(Origin::kFile, pass.selection, pass.capabilities, pass.scripts, pass.owner()),
      now_{.hold = pass.hold_rule(),
           .shared = !pass.owns_target,
           .owns_databases = pass.owns_target},
      batch_(pass.selection, pass.capabilities.cluster) {}

Status CommandLoader::Load(const aof::Entry& entry, Place place) {
  if (const auto relative = resp::FindRelativeExpiry(entry.args)) {
    ++pass_.tally.relative_expiries;
    absolute_.clear();
    resp::AppendAbsolute(absolute_, entry.args, *relative, pass_.now());
    if (scanner_.Next(absolute_) != resp::Scan::kDone) return scanner_.error();
    KF_TRY(Translate({.args = scanner_.args(), .raw = absolute_, .db = entry.db}, place));
  } else {
    KF_TRY(Translate(entry, place));
  }
  return batch_.bytes().size() < kBatchBytes ? Status() : Flush();
}

Status CommandLoader::Translate(const aof::Entry& entry, Place place) {
  KF_TRY(pass_.catalog.Read(entry, command_));
  pass_.tally.names += command_.keys().size();
  if (command_.role() == resp::Role::kFunction) now_.libraries = pass_.libraries;
  if (command_.is_of_whole_dbs()) {
    for (const Db db : pass_.dbs) now_.databases.insert(pass_.selection.Mapped(db));
  }
  KF_ASSIGN(const auto effects, translator_.Translate(command_, now_, batch_));
  pass_.tally.commands += std::exchange(batch_.carried, 0);
  pass_.tally.filtered += std::exchange(batch_.filtered, 0);
  for (const Effect& effect : effects) KF_TRY(Record(effect, place));
  return {};
}

// A load keeps no journal, so the other effects mean nothing to it.
Status CommandLoader::Record(const Effect& effect, Place place) {
  if (const auto* uses = std::get_if<effect::UsesDb>(&effect)) return pass_.UseDb(uses->db);
  if (const auto* refused = std::get_if<effect::Unsupported>(&effect))
    return pass_.Skip(refused->what);
  if (const auto* wipe = std::get_if<effect::Wipe>(&effect)) return WipeByName(wipe->db, place);
  if (const auto* sets = std::get_if<effect::SetsDeadline>(&effect))
    pass_.tally.held += sets->held ? 1 : 0;
  if (const auto* loads = std::get_if<effect::LoadsLibrary>(&effect))
    pass_.libraries.insert(loads->name);
  if (const auto* aside = std::get_if<effect::BuildsAside>(&effect))
    pass_.scratch_keys.emplace(pass_.selection.Mapped(aside->db), aside->name);
  if (std::holds_alternative<effect::RunsTimedScript>(effect)) ++pass_.tally.timed_scripts;
  return {};
}

Status CommandLoader::WipeByName(std::optional<Db> db, Place place) {
  if (pass_.rehearsal() || (db && !pass_.dbs.contains(*db))) return {};
  KF_TRY(Flush());
  const Place from = std::max(flushed_[db], flushed_[std::nullopt]);
  flushed_[db] = place;
  return DeleteKeysIn(pass_, {from, place}, db);
}

Status CommandLoader::Flush() {
  for (size_t next = 0; !pass_.rehearsal() && next < batch_.commands().size();) {
    KF_ASSIGN(next, SendRun(next));
  }
  batch_.Reset({});
  return {};
}

Result<size_t> CommandLoader::SendRun(size_t first) {
  const auto& commands = batch_.commands();
  // A lone target's batch has SELECTs of its own.
  const bool cluster = pass_.capabilities.cluster;
  const auto is_for_all = [&](size_t i) {
    return cluster && commands[i].reach == Batch::Reach::kEveryNode;
  };
  if (is_for_all(first)) {
    KF_TRY(Broadcast(first));
    return first + 1;
  }
  requests_.Reset(cluster ? commands[first].target_db : 0);
  size_t end = first;
  for (; end < commands.size() && !is_for_all(end) &&
         (!cluster || commands[end].target_db == requests_.db());
       ++end) {
    requests_.Open(commands[end].slot) += batch_.BytesOf(end);
  }
  const Status exchanged = pass_.target.Exchange(requests_);
  if (!cluster) pass_.target.AnyMaster().ForgetDb();
  KF_TRY(exchanged);
  for (size_t i = 0; i < requests_.size(); ++i) {
    if (!requests_.reply(i).is_error() || IsHarmless(requests_.reply(i).text())) continue;
    const std::string what =
        fmt::format("the target refused {} in db {}: {}", DescribeCommand(requests_.request(i)),
                    commands[first + i].db, Printable(requests_.reply(i).text()));
    // Only a refusal of that command alone can be skipped, and not one for the target's state.
    KF_TRY(requests_.ErrorOf(i).Is(Code::kFailed) ? pass_.Skip(what) : Status(Code::kFailed, what));
  }
  return end;
}

Status CommandLoader::Broadcast(size_t command) {
  resp::CommandScanner scanner;
  scanner.Next(batch_.BytesOf(command));
  const Status sent =
      pass_.target.CallEverywhere(scanner.args(), batch_.commands()[command].target_db);
  return IsHarmless(sent.message()) ? Status() : sent;
}

}  // namespace keyferry::migrate::import
