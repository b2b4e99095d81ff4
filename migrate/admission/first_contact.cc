#include "migrate/admission/first_contact.h"

#include "migrate/admission/existing_keys.h"
#include "migrate/admission/preconditions.h"
#include "migrate/check/quick.h"
#include "migrate/replay/bookmark.h"
#include "migrate/watch/source_watch.h"
#include "proxy/base/crc64.h"
#include "proxy/base/log.h"
#include "proxy/base/text.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kBetweenAttempts{200};

Status PrepareTarget(net::Loop& loop, Shared& shared, bool& warned) {
  KF_ASSIGN(Sides sides, Sides::Connect(loop, shared));
  if (!std::exchange(warned, true)) check::WarnOfFindings(sides, shared.options);
  KF_TRY(CheckLoaded(sides.target()));
  KF_TRY(CheckApart(sides));
  KF_TRY(CheckNoRival(sides, shared.rivals));
  KF_ASSIGN(const Abilities abilities, Abilities::Of(sides.target()));
  KF_TRY(CheckFit(sides, abilities));
  KF_ASSIGN(const bool has_keys, CheckExistingKeys(shared, sides.target()));
  const bool flushes = has_keys && shared.options.existing == config::Existing::kFlush;
  const bool keys_stay = has_keys && !flushes;
  for (size_t i = 0; flushes && i < sides.source_count(); ++i) {
    KF_TRY(CheckSourceIsNoHalfCopy(shared, sides.source(i)));
  }
  KF_ASSIGN(const std::set<std::string> known_ids, MigrationsOn(sides.target()));
  if (keys_stay) KF_TRY(NoteForeignKeys(shared, sides.target()));
  if (!has_keys) KF_TRY(shared.ownership.NoteCounted(false));
  return shared.folder.Update([&](FolderRecord& record) {
    record.job = shared.rivals.job();
    record.flush_pending = flushes;
    record.has_foreign_keys = record.target_shared = keys_stay;
    record.foreign_keys_format = ForeignKeys::kFormat;
    record.known_ids = known_ids;
    record.target_databases = abilities.databases;
    record.target_masters.clear();
  });
}

Status RecordSources(net::Loop& loop, Shared& shared, Shards& shards) {
  std::vector<Topology> topologies;
  for (size_t i = 0; i < shared.sources.size(); ++i) {
    KF_ASSIGN(const auto source, shared.ConnectSource(loop, i));
    KF_TRY(CheckReadable(shared.options, *source));
    topologies.push_back(source->topology());
  }
  KF_TRY(shared.folder.Update([&](FolderRecord& record) {
    if (record.id.empty()) record.id = fmt::format("{:016x}", RandomId());
    record.sources.resize(shared.sources.size());
    for (size_t i = 0; i < shared.sources.size(); ++i)
      record.sources[i].address = shared.sources[i].ToString();
  }));
  SourceWatch watch(loop, shared, shards);
  for (size_t i = 0; i < topologies.size(); ++i) KF_TRY(watch.Adopt(i, topologies[i]));
  return {};
}

}  // namespace

Status MakeFirstContact(net::Loop& loop, Shared& shared, Shards& shards, Watches& watches) {
  const bool has_target = shared.options.target.has_value();
  // A proxy that has run before carries on whether or not its source is there.
  if (!has_target && !shards.all().empty()) return {};
  for (const config::Address& source : shared.sources)
    KF_TRY(CheckReachable(loop, "source", source));
  if (has_target) KF_TRY(CheckReachable(loop, "target", *shared.options.target));

  TargetWatch target_watch(loop, shared, shards, watches.target_facts);
  bool warned = false;
  const auto attempt = [&] {
    if (has_target) KF_TRY(PrepareTarget(loop, shared, warned));
    KF_TRY(RecordSources(loop, shared, shards));
    return has_target ? target_watch.Poll() : Status();
  };
  for (std::string told;;) {
    Status status = attempt();
    watches.first_contact.Set(status);
    if (!status.temporary()) return status;
    if (std::exchange(told, status.message()) != status.message()) log::Warn("waiting: {}", told);
    KF_TRY(loop.Sleep(kBetweenAttempts));
  }
}

}  // namespace keyferry::migrate
