#include "migrate/apply/endpoints.h"

namespace keyferry::migrate {

namespace {

std::vector<config::Address> SourcesOf(const config::Options& options) {
  std::vector<config::Address> sources = {*options.source};
  sources.insert(sources.end(), options.more_sources.begin(), options.more_sources.end());
  const auto usage = std::make_shared<config::Usage>();
  for (config::Address& source : sources) source.usage = usage;
  return sources;
}

}  // namespace

std::vector<config::Address> Seeds(const config::Address& given, const SideRecord& side) {
  std::vector<config::Address> seeds = {given};
  if (side.address != given.ToString()) return seeds;
  for (const std::string_view node : side.nodes) {
    const auto address = ParseNode(node);
    if (address && node != side.address) seeds.push_back(given.At(*address));
  }
  return seeds;
}

Endpoints::Endpoints(const config::Options& options, const DataFolder& folder)
    : sources(SourcesOf(options)),
      target(options.target),
      folder_(folder),
      key_prefix_{options.selection.key_prefix, options.selection.removes_prefix},
      target_proxy_(options.target_proxy) {}

Result<std::unique_ptr<RedisClient>> Endpoints::ConnectSource(net::Loop& loop, size_t source,
                                                              Millis timeout) const {
  const auto sides = folder_.Get(&FolderRecord::sources);
  return RedisClient::Connect(
      loop, Seeds(sources[source], source < sides.size() ? sides[source] : SideRecord()),
      {.role = "source", .timeout = timeout});
}

Result<std::unique_ptr<RedisClient>> Endpoints::ConnectTarget(net::Loop& loop,
                                                              NodeOptions node) const {
  node.role = "target";
  node.key_prefix = key_prefix_;
  if (!target_proxy_.empty()) node.proxy = resp::ParseVersion(target_proxy_);
  return RedisClient::Connect(loop, Seeds(*target, folder_.Get(&FolderRecord::target)), node);
}

}  // namespace keyferry::migrate
