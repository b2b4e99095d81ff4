#include "migrate/handover/consumer_groups.h"

namespace keyferry::migrate {
namespace {

struct GroupPlace {
  std::string_view last_id;
  int64_t entries_read = -1;  // As XGROUP SETID takes an unknown count.
};

Result<std::map<std::string_view, GroupPlace>> GroupsIn(const Requests& asked, size_t index) {
  std::map<std::string_view, GroupPlace> groups;
  const Reply reply = asked.reply(index);
  if (reply.text().starts_with("ERR no such key") || reply.text().starts_with("WRONGTYPE"))
    return groups;
  KF_TRY(asked.ErrorOf(index));
  for (const Reply& group : reply) {
    const Reply read = group.Field("entries-read");
    groups[group.Field("name").text()] = {
        group.Field("last-delivered-id").text(),
        read.type() == Reply::Type::kInteger ? read.integer() : -1};
  }
  return groups;
}

}  // namespace

Status CopyEntriesRead(RedisClient& source, const KeyList& streams, RedisClient& target,
                       Db target_db) {
  if (std::min(source.version(), target.version()) < resp::Version{7, 0}) return {};
  Requests ours(streams.db);
  Requests theirs(target_db);
  for (const std::string& key : streams.keys) {
    ours.Add(Slot{}, {"XINFO", "GROUPS", key});
    theirs.Add(target.Route(key), {"XINFO", "GROUPS", key});
  }
  KF_TRY(source.Exchange(ours));
  KF_TRY(target.Exchange(theirs));
  Requests writes(theirs.db());
  for (size_t i = 0; i < streams.keys.size(); ++i) {
    KF_ASSIGN(const auto on_source, GroupsIn(ours, i));
    KF_ASSIGN(const auto on_target, GroupsIn(theirs, i));
    for (const auto& [name, place] : on_source) {
      const auto copy = on_target.find(name);
      if (copy == on_target.end() || copy->second.last_id != place.last_id ||
          copy->second.entries_read == place.entries_read)
        continue;
      writes.Add(target.Route(streams.keys[i]),
                 {"XGROUP", "SETID", streams.keys[i], name, place.last_id, "ENTRIESREAD",
                  resp::Decimal(place.entries_read)});
    }
  }
  return target.Run(writes);
}

}  // namespace keyferry::migrate
