// Turning a migration round: what the other direction carries, and between which addresses.
#pragma once

#include "config/options.h"
#include "core/client/redis_client.h"
#include "migrate/apply/claims/claim.h"
#include "migrate/apply/journal/data_folder.h"
#include "migrate/handover/switch_record.h"

namespace keyferry::migrate {

// What a first copy has come to know.
struct CopyFacts {
  FolderRecord folder;
  Claim claim;
  std::vector<Claim> neighbours;
};

// What the way back carries. kFailed, with the reason, if the copy cannot be turned round.
Result<config::SelectionOptions> TurnRound(const config::Options& options, const CopyFacts& facts);

std::string EncodeSelection(const config::SelectionOptions& selection);

// The options of that leg, from the operator's. `fenced` is said of its target.
config::Options OptionsOfLeg(const config::Options& given, const SwitchFile& file, uint64_t leg,
                             bool fenced);

// The ways to reach one of the two deployments, with the operator's login.
std::vector<config::Address> SeedsOf(const config::Options& given, const SwitchRecord& record,
                                     size_t end);

// Has each master that has no replication backlog start one, so that its stream can be taken up
// without a snapshot. `before` is told the run id of each, since it takes a new replication id.
Status StartBacklogs(RedisClient& servers, const std::function<void(const std::string&)>& before);
// A stream that was taken up in the middle does not tell its database. After this, it is known.
Status SelectFirstDb(RedisClient& servers);

}  // namespace keyferry::migrate
