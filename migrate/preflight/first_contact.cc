#include "migrate/preflight/first_contact.h"

#include "core/base/crc64.h"
#include "core/base/log.h"
#include "core/base/text.h"
#include "core/net/retry.h"
#include "migrate/apply/checkpoint_store.h"
#include "migrate/preflight/checks/quick.h"
#include "migrate/preflight/existing_keys.h"
#include "migrate/preflight/preconditions.h"
#include "migrate/reconcile/watch/source_watch.h"

namespace keyferry::migrate {
namespace {

constexpr Millis kBetweenAttempts{200};

Status PrepareTarget(net::Loop& loop, const config::Options& options, Journal& journal,
                     const Endpoints& endpoints, Rivals& rivals, bool& warned) {
  KF_ASSIGN(Deployments sides, Deployments::Connect(loop, endpoints, journal.selection));
  if (!std::exchange(warned, true)) check::WarnOfFindings(sides, options);
  KF_TRY(CheckLoaded(sides.target()));
  KF_TRY(CheckApart(sides));
  KF_TRY(CheckNoRival(sides, rivals));
  KF_ASSIGN(const Capabilities capabilities, Capabilities::Of(sides.target()));
  KF_TRY(CheckFit(sides, capabilities));
  KF_ASSIGN(const bool has_keys,
            CheckExistingKeys(options.existing, journal.selection, rivals, sides.target()));
  const bool flushes = has_keys && options.existing == config::Existing::kFlush;
  const bool keys_stay = has_keys && !flushes;
  for (size_t i = 0; flushes && i < sides.source_count(); ++i) {
    KF_TRY(CheckSourceIsNoHalfCopy(rivals, sides.source(i)));
  }
  KF_ASSIGN(const std::set<std::string> known_ids, MigrationsOn(sides.target()));
  if (keys_stay) KF_TRY(NoteForeignKeys(journal, sides.target()));
  if (!has_keys) KF_TRY(journal.ownership.NoteCounted(false));
  return journal.folder.Update([&](FolderRecord& record) {
    record.job = rivals.job();
    record.flush_pending = flushes;
    record.has_foreign_keys = record.target_shared = keys_stay;
    record.foreign_keys_format = ForeignKeys::kFormat;
    record.known_ids = known_ids;
    record.target_databases = capabilities.databases;
    record.target_masters.clear();
  });
}

Status RecordSources(net::Loop& loop, const config::Options& options, Journal& journal,
                     const Endpoints& endpoints, Shards& shards) {
  std::vector<Topology> topologies;
  for (size_t i = 0; i < endpoints.sources.size(); ++i) {
    KF_ASSIGN(const auto source, endpoints.ConnectSource(loop, i));
    KF_TRY(CheckReadable(options, *source));
    topologies.push_back(source->topology());
  }
  KF_TRY(journal.folder.Update([&](FolderRecord& record) {
    if (record.id.empty()) record.id = fmt::format("{:016x}", RandomId());
    record.sources.resize(endpoints.sources.size());
    for (size_t i = 0; i < endpoints.sources.size(); ++i)
      record.sources[i].address = endpoints.sources[i].ToString();
  }));
  SourceWatch watch(loop, options, journal, endpoints, shards);
  for (size_t i = 0; i < topologies.size(); ++i) KF_TRY(watch.Adopt(i, topologies[i]));
  return {};
}

}  // namespace

Status MakeFirstContact(net::Loop& loop, const config::Options& options, Journal& journal,
                        const Endpoints& endpoints, Rivals& rivals, Shards& shards,
                        Watches& watches) {
  const bool has_target = options.target.has_value();
  // A proxy that has run before carries on whether or not its source is there.
  if (!has_target && !shards.all().empty()) return {};
  for (const config::Address& source : endpoints.sources)
    KF_TRY(CheckReachable(loop, "source", source));
  if (has_target) KF_TRY(CheckReachable(loop, "target", *options.target));

  TargetWatch target_watch = watches.NewTargetWatch(loop);
  bool warned = false;
  const auto attempt = [&] {
    if (has_target) KF_TRY(PrepareTarget(loop, options, journal, endpoints, rivals, warned));
    KF_TRY(RecordSources(loop, options, journal, endpoints, shards));
    return has_target ? target_watch.Poll() : Status();
  };
  std::string told;
  return net::Retry(loop, net::Backoff(kBetweenAttempts), net::kNeverGiveUp, [&] {
    Status status = attempt();
    watches.first_contact.Set(status);
    if (status.temporary() && std::exchange(told, status.message()) != status.message())
      log::Warn("waiting: {}", told);
    return status;
  });
}

}  // namespace keyferry::migrate
