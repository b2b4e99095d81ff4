// `keyferry gateway`.
#include <sys/resource.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <list>

#include "cli/commands/subcommand.h"
#include "cli/host/gateway_link.h"
#include "cli/process/service_manager.h"
#include "config/draft.h"
#include "core/base/log.h"
#include "proxy/gateway/gateway.h"

namespace keyferry::cli {
namespace {

using gateway::GatewayOptions;

constexpr uint16_t kDefaultNodePorts = 200;
constexpr size_t kFilesOfGateway = 300;
constexpr uint64_t kMostClientsAllowed = 1000000;

struct GatewaySettings {
  GatewayOptions options;
  std::optional<config::HostPort> listen;
  std::optional<uint64_t> most_clients;
  bool insecure = false;
  std::string sentinel_password_file;
};

config::Parsed<std::string> ParseWord(std::string_view text) {
  const std::string_view word = config::Trim(text);
  const auto is_plain = [](char c) { return c > ' ' && c <= '~'; };
  if (word.empty() || word.size() > 255 || !std::ranges::all_of(word, is_plain))
    return config::Problem{"give up to 255 ASCII characters, with no blank"};
  return std::string(word);
}

config::Parsed<std::string> ParseAnnouncedHost(std::string_view text) {
  config::Parsed<std::string> host = ParseWord(text);
  if (host.ok() &&
      (std::ranges::count(*host, ':') == 1 || host->find_first_of("/[") != std::string::npos))
    return config::Problem{"give a name or an IP address alone, with no port"};
  return host;
}

config::Parsed<Millis> ParseWait(std::string_view text) {
  config::Parsed<Millis> time = config::ParseDuration(text);
  if (time.ok() && *time == Millis(0)) return config::Problem{"give a time above 0"};
  return time;
}

config::Setting NodePortsSetting(GatewayOptions* options) {
  return {"node-ports", config::Setting::Form::kValue, "FIRST-LAST",
          "For a cluster's nodes (the 200 after --listen)",
          [options](config::Draft&, std::string_view text) -> config::Problem {
            const size_t dash = text.find('-');
            if (dash == std::string_view::npos) return {"give a range, such as 7000-7099"};
            const auto first = config::ParseNumber(text.substr(0, dash), 1, UINT16_MAX);
            if (!first.ok()) return first.problem();
            const auto last = config::ParseNumber(text.substr(dash + 1), *first, UINT16_MAX);
            if (!last.ok()) return last.problem();
            options->first_node_port = static_cast<uint16_t>(*first);
            options->last_node_port = static_cast<uint16_t>(*last);
            return {};
          }};
}

std::vector<config::Setting> OwnSettingsOf(GatewaySettings& settings) {
  using config::ParsePath;
  using config::ValueSetting;
  GatewayOptions& options = settings.options;
  config::Tls& tls = options.upstream.tls;
  return {
      ValueSetting("listen", "HOST:PORT", "Where clients connect; a port alone is on loopback",
                   &settings.listen, config::ParseListenAddress),
      ValueSetting("listen-tls-cert", "FILE", "Serve them over TLS with this certificate",
                   &options.listen_tls.cert_file, ParsePath),
      ValueSetting("listen-tls-key", "FILE", "Its private key", &options.listen_tls.key_file,
                   ParsePath),
      ValueSetting("listen-tls-ca", "FILE", "Require client certificates signed by this CA",
                   &options.listen_tls.ca_file, ParsePath),
      NodePortsSetting(&options),
      ValueSetting("announce", "HOST", "What cluster clients are told to connect to",
                   &options.announce, ParseAnnouncedHost),
      ValueSetting("gateway-name", "NAME", "In status; no two may share one (HOSTNAME:PORT)",
                   &options.name, ParseWord),
      ValueSetting(
          "max-clients", "N", "Refuse any more (20000, or what the open files allow)",
          &settings.most_clients,
          [](std::string_view text) { return config::ParseNumber(text, 1, kMostClientsAllowed); }),
      ValueSetting("max-hold", "TIME", "Keep clients waiting in a switch for at most this (15s)",
                   &options.longest_hold, ParseWait),
      ValueSetting("drain-timeout", "TIME", "After SIGTERM, wait this long for clients (10s)",
                   &options.drain_timeout, ParseWait),
      ValueSetting("upstream-tls-ca", "FILE", "Trust these CAs for both sides' servers",
                   &tls.ca_file, ParsePath),
      ValueSetting("upstream-tls-cert", "FILE", "Show them this certificate for every client",
                   &tls.cert_file, ParsePath),
      ValueSetting("upstream-tls-key", "FILE", "Its private key", &tls.key_file, ParsePath),
      config::SwitchSetting("upstream-tls-insecure", "Do not verify the servers' certificates",
                            &settings.insecure),
      ValueSetting("sentinel-user", "NAME", "For both sides' Sentinels",
                   &options.upstream.sentinel_login.user, ParseWord),
      ValueSetting("sentinel-password-file", "FILE", "A file that holds their password",
                   &settings.sentinel_password_file, ParsePath),
  };
}

Result<size_t> MostClients(std::optional<uint64_t> given) {
  rlimit files{RLIM_INFINITY, RLIM_INFINITY};
  getrlimit(RLIMIT_NOFILE, &files);
  const size_t room = files.rlim_cur > kFilesOfGateway ? (files.rlim_cur - kFilesOfGateway) / 2 : 0;
  const size_t wanted = given.value_or(std::clamp<size_t>(room, 1, GatewayOptions().most_clients));
  if (wanted <= room) return wanted;
  return Error(Code::kUsage,
               "{} clients need {} open files, and the limit is {}; raise `ulimit -n`", wanted,
               2 * wanted + kFilesOfGateway, files.rlim_cur);
}

Result<GatewayOptions> Complete(const GatewaySettings& settings) {
  if (!settings.listen) return Error(Code::kUsage, "give --listen, where clients are to connect");
  GatewayOptions options = settings.options;
  options.listen = *settings.listen;
  config::Tls& tls = options.listen_tls;
  tls.enabled = !tls.cert_file.empty();
  if (!tls.enabled && !tls.ca_file.empty())
    return Error(Code::kUsage, "listen-tls-ca needs listen-tls-cert");
  for (const config::Problem& problem :
       {config::CheckTls(tls, "listen"), config::CheckTls(options.upstream.tls, "upstream")}) {
    if (problem) return Status(Code::kUsage, problem.text);
  }
  options.upstream.tls.verify = !settings.insecure;
  const std::string& file = settings.sentinel_password_file;
  if (const config::Problem problem =
          config::Reveal({file, !file.empty()}).Into(options.upstream.sentinel_login.password))
    return Status(Code::kUsage, problem.In("sentinel-password-file").text);
  if (options.first_node_port == 0) {
    options.first_node_port = std::min<int>(options.listen.port + 1, UINT16_MAX);
    options.last_node_port = std::min<int>(options.listen.port + kDefaultNodePorts, UINT16_MAX);
  }
  if (options.name.empty()) {
    std::array<char, 256> host{};
    gethostname(host.data(), host.size() - 1);
    options.name = fmt::format("{}:{}", host.data(), options.listen.port);
  }
  KF_ASSIGN(options.most_clients, MostClients(settings.most_clients));
  return options;
}

Result<Exit> RunGateway(const Invocation& invocation, const GatewaySettings& settings) {
  KF_ASSIGN(const GatewayOptions options, Complete(settings));
  const std::vector<std::string>& only = invocation.options.only;
  if (only.size() > 1) return Error(Code::kUsage, "a gateway is for one pair, so give --only once");
  std::vector<control::Whereabouts> places = invocation.places();
  gateway::LinkDesk desk(invocation.loop, places.size());
  KF_ASSIGN(const auto gateway, gateway::Gateway::Open(invocation.loop, options, desk));
  log::Info("listening on {}", options.listen.ToString());
  if (!config::IsLoopback(options.listen.host))
    log::Info("whoever reaches this port reaches the servers, as if from this machine");
  std::list<GatewayLink> links;
  for (control::Whereabouts& place : places) {
    if (!only.empty()) place.pair = only.front();
    links.emplace_back(desk, links.size(), place);
  }
  ServiceManager().Tell("listening on " + options.listen.ToString(), /*ready=*/true);
  KF_TRY(gateway->Run());
  log::Info("stopped");
  return Exit::kFine;
}

}  // namespace

Subcommand GatewayCommand() {
  auto settings = std::make_shared<GatewaySettings>();
  return {
      .name = "gateway",
      .summary = "Take clients' connections, and carry them through each switch",
      .details =
          R"(Applications connect to it as to any Redis, with their own logins. It passes their commands to the
side that is serving, and in a switch they see one slow reply. It goes on serving while the
migration is down. For a cluster it opens a port for each node. SIGTERM drains it.)",
      .examples =
          {"keyferry gateway --listen 6380",
           "keyferry gateway --listen 0.0.0.0:6379 --at sidecar:7070 --config gateway.yaml"},
      .settings = {"dir", config::kReachGroup},
      .own_settings = OwnSettingsOf(*settings),
      .several_dirs = true,
      .stops_on_signal = true,
      .run = [settings](const Invocation& invocation) { return RunGateway(invocation, *settings); },
  };
}

}  // namespace keyferry::cli
