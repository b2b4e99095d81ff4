#include "migrate/handover/abandon.h"

#include "core/base/log.h"
#include "core/base/text.h"
#include "migrate/apply/checkpoint_store.h"
#include "migrate/apply/claims/rivals.h"
#include "migrate/apply/expiry/stored_deadlines.h"
#include "migrate/handover/fence.h"
#include "migrate/handover/servers.h"

namespace keyferry::migrate {

namespace {

// The migrations that write to `target`. One from before claims may carry any key.
Result<std::vector<Claim>> FindRunning(RedisClient& target) {
  KF_ASSIGN(const ClaimHolders holders, FindClaimHolders(target));
  KF_ASSIGN(const auto claims, ReadClaims(target.AnyMaster()));
  if (!claims)
    log::Warn("{} does not list its clients, so a running migration cannot be spared",
              target.name());
  std::vector<Claim> running = claims.value_or(std::vector<Claim>());
  std::erase_if(running, [&](const Claim& claim) {
    return !claim.SharesTargetWith({.targets = holders.ids});
  });
  for (const NamedWriter& writer : WritersOf(target.AnyMaster())) {
    if (std::ranges::count(running, writer.id, &Claim::id) == 0)
      running.push_back({.id = writer.id});
  }
  return running;
}

}  // namespace

Result<ReleaseCounts> ReleaseTarget(net::Loop& loop, const config::Address& target, bool force) {
  KF_ASSIGN(const auto servers, RedisClient::Connect(loop, {target}, {.role = "target"}));
  KF_ASSIGN(const std::vector<Claim> spared, force ? std::vector<Claim>() : FindRunning(*servers));
  const auto is_given_up = [&](const std::string& id) {
    return std::ranges::count(spared, id, &Claim::id) == 0;
  };
  KF_ASSIGN(const std::set<std::string> ids, MigrationsOn(*servers));
  if (const auto stopped = std::ranges::count_if(ids, is_given_up); stopped > 1 && !force) {
    return Error(
        Code::kFailed,
        "{} stopped migrations have written to {}, and their held deadlines cannot be told "
        "apart; start those that are to go on, which are then spared, or pass --force to "
        "release all",
        stopped, servers->name());
  }
  std::vector<Selection> scopes;
  for (const Claim& claim : spared) {
    log::Warn(
        "a migration ({}) is still writing to {}, so the keys that it may carry stay held; "
        "`keyferry cutover` is the way to end one",
        Printable(claim.id), servers->name());
    scopes.emplace_back(claim.selection);
  }
  KF_ASSIGN(
      const ReleaseCounts counts, ReleaseByScan(*servers, [&](Db db, std::string_view key) {
        for (size_t i = 0; i < spared.size(); ++i) {
          const auto in_use = [&](Db source) {
            return spared[i].dbs.empty() || spared[i].dbs.contains(source);
          };
          if (scopes[i].MayWrite(db, key) && std::ranges::any_of(scopes[i].SourceDbs(db), in_use))
            return false;
        }
        return true;
      }));
  KF_TRY(RemoveBookkeepingOf(*servers, is_given_up));
  return counts;
}

Result<Unfenced> Unfence(net::Loop& loop, const config::Address& address) {
  KF_ASSIGN(const auto client, RedisClient::Connect(loop, {address}, {.role = "server"}));
  KF_ASSIGN(const std::vector<Claim> running, FindRunning(*client));
  KF_ASSIGN(const AclUsers users, ReadAclUsers(client->AnyMaster()));
  if (!running.empty() && IsFenced(users)) {
    return Error(
        Code::kFailed,
        "a migration ({}) is writing to {}, and would fence it again; use `keyferry switch "
        "--back` to return to it, or end the migration with `keyferry finish`",
        Printable(running.front().id), address.ToString());
  }
  Servers servers(loop, {address}, "server");
  std::atomic<size_t> fenced = 0;
  KF_TRY(servers.ForEach([&](Node& server, Servers::Role) -> Status {
    KF_ASSIGN(const size_t restored, Fence(server, {}).Lift());
    fenced += restored > 0 ? 1 : 0;
    return {};
  }));
  return Unfenced{fenced, servers.unreached()};
}

}  // namespace keyferry::migrate
