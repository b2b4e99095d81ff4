#include "cli/commands/serve.h"

namespace keyferry::cli {
namespace {

Result<Exit> Proxy(const Invocation& invocation) {
  const std::optional<config::Address>& source = invocation.options.source;
  if (source && source->kind == config::Address::Kind::kFile) {
    return Error(Code::kUsage, "proxy follows a server; SOURCE cannot be a file");
  }
  return Serve(invocation);
}

}  // namespace

Subcommand ProxyCommand() {
  return {
      .name = "proxy",
      .operands = {"SOURCE"},
      .summary = "Keep an AOF of SOURCE and serve replicas from it, with no target",
      .details = "A stock Redis 7 loads DIR/shard-N/appendonlydir. The same command again resumes.",
      .examples = {"keyferry proxy 10.0.0.1:6379 --dir /srv/backup --fsync always",
                   "keyferry proxy 10.0.0.1:6379 --listen 127.0.0.1:6380 --http 127.0.0.1:9121"},
      .settings = {"dir", "slots", config::kPortsGroup, config::kDiskGroup, config::kLinkGroup,
                   config::kSourceGroup},
      .stops_on_signal = true,
      .run = Proxy,
  };
}

}  // namespace keyferry::cli
