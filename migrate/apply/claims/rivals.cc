#include "migrate/apply/claims/rivals.h"

#include <algorithm>

#include "core/base/text.h"

namespace keyferry::migrate {
namespace {

constexpr int kLongestReplicaChain = 8;
constexpr size_t kIdCharacters = 16;
constexpr Millis kMasterTimeout = std::chrono::seconds(1);
// A process renews its claim more often than this. One under our own id that has gone on doing so
// since we started is not our predecessor's, but comes from a copy of our folder.
constexpr Millis kAliveWithin = std::chrono::seconds(3);

void AddId(ServerIds& ids, std::string_view id) {
  if (!id.empty()) ids.insert(Printable(id.substr(0, kIdCharacters)));
}

}  // namespace

Result<ClaimHolders> FindClaimHolders(RedisClient& servers) {
  ClaimHolders holders{.masters = servers.masters()};
  for (const ShardLayout& shard : servers.topology().shards) AddId(holders.ids, shard.id);
  Node* node = servers.topology().cluster ? nullptr : &servers.AnyMaster();
  for (int hop = 0; node != nullptr && hop < kLongestReplicaChain; ++hop) {
    const Result<Reply> reply = node->CallIfAllowed({"INFO"});
    // A replica has its master's replication id, which must do if the master is out of reach.
    if (hop > 0 && !reply.ok() && !reply.status().Is(Code::kStopped)) break;
    KF_TRY(reply);
    const resp::Info info(reply->text());
    AddId(holders.ids, info.Text("run_id"));
    AddId(holders.ids, info.Text("master_replid"));
    holders.masters = {node};
    if (info.Text("role") != "slave") break;
    const config::HostPort master{std::string(info.Text("master_host")),
                                  ParseInt<uint16_t>(info.Text("master_port")).value_or(0)};
    holders.followed.push_back(std::make_unique<Node>(servers.loop(), node->address().At(master),
                                                      NodeOptions{"source", kMasterTimeout}));
    node = holders.followed.back().get();
  }
  if (holders.ids.empty()) holders.ids.insert(servers.AnyMaster().address().ToString());
  return holders;
}

Result<std::optional<std::vector<Claim>>> ReadClaims(Node& node) {
  KF_ASSIGN(const Reply clients, node.CallIfAllowed({"CLIENT", "LIST"}));
  if (clients.text().empty()) return std::optional<std::vector<Claim>>();
  return std::optional(ClaimsIn(clients.text()));
}

Rivals::Rivals(Journal& journal, const config::SelectionOptions& selection)
    : folder_(journal.folder),
      ownership_(journal.ownership),
      pending_sweep_(journal.pending_sweep),
      ours_{.started = WallNow(), .selection = selection} {}

void Rivals::SetJob(std::string job) {
  const std::lock_guard lock(mutex_);
  job_ = std::move(job);
}

std::string Rivals::job() const {
  const std::lock_guard lock(mutex_);
  return job_;
}

void Rivals::Restore() {
  SetJob(folder_.Get(&FolderRecord::job));
  const auto last = Claim::Decode(folder_.Get(&FolderRecord::claim));
  if (!last) return;
  const std::lock_guard lock(mutex_);
  ours_.sources = last->sources;
  ours_.targets = last->targets;
  ours_.dbs = last->dbs;
}

Status Rivals::LookAtSources(const std::vector<RedisClient*>& sources, bool list) {
  ServerIds ids;
  std::vector<Claim> claims;
  std::set<Db> dbs;
  bool listed = true;
  for (RedisClient* source : sources) {
    KF_ASSIGN(ClaimHolders holders, FindClaimHolders(*source));
    ids.merge(holders.ids);
    // Each master has every claim, so one is enough.
    Node& master = source->cluster() ? source->AnyMaster() : *holders.masters.front();
    KF_ASSIGN(const Reply keyspace, master.CallIfAllowed({"INFO", "keyspace"}));
    for (const auto& [db, count] : resp::Info(keyspace.text()).key_counts()) dbs.insert(db);
    if (!list) continue;
    KF_ASSIGN(const auto found, ReadClaims(master));
    listed &= found.has_value();
    if (found) claims.insert(claims.end(), found->begin(), found->end());
  }
  const std::lock_guard lock(mutex_);
  ours_.sources = std::move(ids);
  ours_.dbs.merge(dbs);
  if (list) on_sources_ = std::move(claims);
  if (!listed) unchecked_.insert("source");
  return {};
}

void Rivals::SetTargets(ServerIds ids) {
  const std::lock_guard lock(mutex_);
  ours_.targets = std::move(ids);
}

Status Rivals::LookAtTarget(RedisClient& target, Standing standing) {
  KF_ASSIGN(const Reply clients, target.AnyMaster().CallIfAllowed({"CLIENT", "LIST"}));
  const std::string id = folder_.Get(&FolderRecord::id);
  std::vector<std::string> clashed;
  {
    const std::lock_guard lock(mutex_);
    ours_.id = id;
    on_target_ = ClaimsIn(clients.text());
    if (clients.text().empty()) unchecked_.insert("target");
    KF_TRY(Judge(standing, clashed));
  }
  KF_TRY(CheckUnclaimedWriters(clients.text(), target));
  if (standing == Standing::kAsking) return {};
  if (!clashed.empty()) {
    KF_TRY(pending_sweep_.Add(Selection(claim().selection).slots(),
                              "another migration has written the same keys"));
  }
  const std::vector<Claim> others = neighbours();
  if (others.empty()) return {};
  KF_TRY(ownership_.NoteNeighbour());
  return folder_.Update([&](FolderRecord& record) {
    for (const Claim& other : others) record.known_ids.insert(Printable(other.id));
  });
}

Status Rivals::LookAtTargetAlone(RedisClient& target) {
  KF_ASSIGN(ClaimHolders holders, FindClaimHolders(target));
  SetTargets(std::move(holders.ids));
  return LookAtTarget(target, Standing::kAsking);
}

Status Rivals::Judge(Standing standing, std::vector<std::string>& clashed) {
  const auto is_ours = [&](const Claim& other) {
    const bool of_a_copy = other.started != ours_.started && other.idle <= kAliveWithin &&
                           Since(started_) > 2 * kAliveWithin;
    return other.id == ours_.id && !of_a_copy;
  };
  std::erase_if(on_sources_, is_ours);
  std::erase_if(on_target_, is_ours);
  std::vector<Claim> others = on_target_;
  // The source is listed seldom, and the target has the news of those that write to it.
  std::ranges::copy_if(on_sources_, std::back_inserter(others), [&](const Claim& other) {
    return !other.SharesTargetWith(ours_) || unchecked_.contains("target");
  });
  ours_.Link(others);
  bool oldest = true;
  for (const Claim& other : others) {
    const bool older = standing != Standing::kRunning || other.IsOlderThan(ours_);
    if (Status second = CheckNoSecondPath(ours_, other); !second.ok()) {
      if (older) return second;
      clashed.push_back(other.id);
    }
    if (!other.SharesSourceWith(ours_)) continue;
    source_shared_ = true;
    oldest &= !(other.SharesTargetWith(ours_) && other.IsOlderThan(ours_));
  }
  carries_messages_ = oldest;
  return {};
}

// A release before claims names its writers after its job: the source and the filters.
Status Rivals::CheckUnclaimedWriters(std::string_view client_list,
                                     const RedisClient& target) const {
  std::unique_lock lock(mutex_);
  const std::string job = job_;
  const std::string id = ours_.id;
  lock.unlock();
  const std::vector<Claim> claims = ClaimsIn(client_list);
  for (const NamedWriter& writer : WritersIn(client_list)) {
    if (writer.id == id || std::ranges::count(claims, writer.id, &Claim::id) > 0) continue;
    if (writer.job != job) continue;
    return Error(Code::kFailed,
                 "another keyferry is already migrating the same source to {}; stop that one first",
                 target.name());
  }
  return {};
}

Claim Rivals::claim() const {
  const std::lock_guard lock(mutex_);
  return ours_;
}

std::vector<Claim> Rivals::neighbours() const {
  const std::lock_guard lock(mutex_);
  std::vector<Claim> found;
  std::ranges::copy_if(on_target_, std::back_inserter(found),
                       [&](const Claim& other) { return other.SharesTargetWith(ours_); });
  return found;
}

bool Rivals::RunsOnSource(const std::string& id) const {
  const std::lock_guard lock(mutex_);
  return std::ranges::count(on_sources_, id, &Claim::id) > 0;
}

std::set<std::string> Rivals::unchecked() const {
  const std::lock_guard lock(mutex_);
  return unchecked_;
}

Status Rivals::CheckFlush(const RedisClient& target) const {
  const config::SelectionOptions selection = claim().selection;
  for (const Claim& other : neighbours()) {
    if (!FlushWouldReach(selection, other)) continue;
    return Error(Code::kFailed,
                 "another keyferry (migration {}) is writing to {}, and --existing flush would "
                 "delete its keys; stop that one first, or use --existing replace",
                 Printable(other.id), target.name());
  }
  return {};
}

}  // namespace keyferry::migrate
