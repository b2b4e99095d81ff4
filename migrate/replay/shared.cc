#include "migrate/replay/shared.h"

#include "migrate/replay/bookmark.h"

namespace keyferry::migrate {
namespace {

std::vector<config::Address> SourcesOf(const config::Options& options) {
  std::vector<config::Address> sources = {*options.source};
  sources.insert(sources.end(), options.more_sources.begin(), options.more_sources.end());
  return sources;
}

std::vector<config::Address> Seeds(const config::Address& given, const SideRecord& side) {
  std::vector<config::Address> seeds = {given};
  if (side.address != given.ToString()) return seeds;
  for (const std::string_view node : side.nodes) {
    const auto address = ParseNode(node);
    if (address && node != side.address) seeds.push_back(given.At(*address));
  }
  return seeds;
}

}  // namespace

Shared::Shared(io::FileSystem& files, config::Options given)
    : options(std::move(given)),
      sources(SourcesOf(options)),
      selection(options.selection),
      folder(files, options.dir) {}

Result<std::unique_ptr<Servers>> Shared::ConnectSource(net::Loop& loop, size_t source,
                                                       Millis timeout) const {
  const auto sides = folder.Get(&FolderRecord::sources);
  return Servers::Connect(
      loop, Seeds(sources[source], source < sides.size() ? sides[source] : SideRecord()),
      {.role = "source", .timeout = timeout});
}

Result<std::unique_ptr<Servers>> Shared::ConnectTarget(net::Loop& loop, NodeOptions node) const {
  node.role = "target";
  node.key_prefix = selection.prefix();
  if (!options.target_proxy.empty()) node.proxy = resp::ParseVersion(options.target_proxy);
  return Servers::Connect(loop, Seeds(*options.target, folder.Get(&FolderRecord::target)), node);
}

Result<bool> Shared::NoticeOtherCheckpoints(Servers& target) {
  KF_ASSIGN(std::set<std::string> ids, MigrationsOn(target));
  const FolderRecord known = folder.record();
  std::erase_if(
      ids, [&](const std::string& id) { return id == known.id || known.known_ids.contains(id); });
  if (ids.empty()) return false;
  KF_TRY(ownership.NoteNeighbour());
  KF_TRY(folder.Update([&](FolderRecord& record) { record.known_ids.merge(ids); }));
  return true;
}

std::string Shared::ShardName(size_t shard) const {
  return fmt::format("{}_{}", folder.Get(&FolderRecord::id), shard);
}

}  // namespace keyferry::migrate
