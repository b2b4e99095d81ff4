#include <sys/stat.h>
#include <unistd.h>

#include "cli/commands/subcommand.h"
#include "cli/output/console.h"
#include "cli/output/lag_output.h"
#include "cli/web/fleet_site.h"
#include "config/address_list.h"
#include "config/text_file.h"
#include "migrate/lag/fleet.h"

namespace keyferry::cli {
namespace {

using Addresses = std::vector<config::Address>;

constexpr Millis kLongestWindow = std::chrono::minutes(1);
constexpr std::string_view kClearScreen = "\x1b[H\x1b[2J";

struct Flags {
  lag::InspectOptions inspect;
  lag::Expectations expected;
  std::vector<std::string> files;
  bool watch = false;
  Millis interval = std::chrono::seconds(2);
};

Result<Addresses> ParseList(std::string_view text, const std::string& name) {
  const config::Parsed<Addresses> addresses = config::ParseAddressList(text);
  if (!addresses.ok()) return Status(Code::kUsage, addresses.problem().In(name).text);
  return *addresses;
}

Result<Addresses> ReadList(const std::string& path) {
  const config::Parsed<std::string> text = config::ReadTextFile(path == "-" ? "/dev/stdin" : path);
  if (!text.ok()) return Status(Code::kUsage, text.problem().text);
  const std::string name = path == "-" ? "standard input" : path;
  KF_ASSIGN(Addresses addresses, ParseList(*text, name));
  if (addresses.empty()) return Error(Code::kUsage, "{} holds no address", name);
  return addresses;
}

Result<Addresses> ReadOperand(const std::string& operand, size_t position) {
  if (operand.starts_with('@')) return ReadList(operand.substr(1));
  struct stat file {};
  const bool exists = stat(operand.c_str(), &file) == 0 && !S_ISSOCK(file.st_mode);
  // Without a colon it is no address, and so holds no password either.
  const bool path_like = operand.find_first_of(":@") == std::string::npos &&
                         operand.find('/') != std::string::npos && !operand.ends_with(".sock");
  if (operand == "-" || exists || path_like) return ReadList(operand);
  return ParseList(operand, fmt::format("argument {}", position));
}

Result<Addresses> GatherAddresses(const Invocation& invocation, const Flags& flags) {
  Addresses all;
  const auto add = [&](const Result<Addresses>& some) -> Status {
    KF_TRY(some);
    for (const auto& each : *some) all.push_back(each.Filled(invocation.options.source_defaults));
    return {};
  };
  size_t position = 0;
  for (const std::string& operand : invocation.operands)
    KF_TRY(add(ReadOperand(operand, ++position)));
  for (const std::string& path : flags.files) KF_TRY(add(ReadList(path)));
  if (all.empty()) {
    return Status(Code::kUsage, "ADDRESS is missing; usage: keyferry lag ADDRESS... [OPTIONS]");
  }
  if (all.size() > lag::kMaxServers) {
    return Error(Code::kUsage, "more than the limit of {} addresses", lag::kMaxServers);
  }
  return all;
}

std::string Render(const lag::FleetReport& report, bool json) {
  return json ? FleetToJson(report) + "\n" : FleetToTable(report);
}

Result<Exit> SurveyOnce(const Invocation& invocation, lag::Fleet& fleet) {
  KF_ASSIGN(const lag::FleetReport report, fleet.Survey(invocation.loop));
  Print(Render(report, invocation.options.json));
  if (report.unreachable() == report.masters.size()) return Exit::kFailed;
  return report.healthy() ? Exit::kFine : Exit::kFinding;
}

Result<Exit> SurveyUntilStopped(const Invocation& invocation, const Flags& flags,
                                lag::Fleet& fleet) {
  const config::Options& options = invocation.options;
  web::FleetSite site;
  std::unique_ptr<web::HttpServer> server;
  if (options.http) {
    KF_ASSIGN(auto listener, net::Listener::OnTcp(*options.http));
    server = std::make_unique<web::HttpServer>(std::move(listener), site);
  }
  const bool redraw = !options.json && isatty(STDOUT_FILENO) == 1;
  while (OutputStatus().ok()) {
    const SteadyTime start = SteadyNow();
    Result<lag::FleetReport> report = fleet.Survey(invocation.loop);
    if (!report.ok()) break;
    if (flags.watch) {
      Print(fmt::format("{}{}{}", redraw ? kClearScreen : "", Render(*report, options.json),
                        redraw || options.json ? "" : "\n"));
    }
    site.Publish(std::move(*report));
    if (!invocation.loop.Sleep(Until(start + flags.interval)).ok()) break;
  }
  return Exit::kFine;
}

auto TimeBetween(Millis shortest, Millis longest, const char* range) {
  return [=](std::string_view text) -> config::Parsed<Millis> {
    config::Parsed<Millis> time = config::ParseDuration(text);
    if (!time.ok() || (*time >= shortest && *time <= longest)) return time;
    return config::Problem{fmt::format("must be {}", range)};
  };
}

std::vector<config::Setting> SurveySettingsOf(Flags& flags) {
  using namespace std::chrono_literals;
  using config::ValueSetting;
  lag::InspectOptions& inspect = flags.inspect;
  return {
      config::ListSetting("file", "FILE", "A list of addresses, or - for standard input",
                          &flags.files, config::ParsePath),
      ValueSetting("max-lag", "TIME", "A replica that trails by more is behind (1s)",
                   &inspect.limits.max_lag, TimeBetween(0ms, 24h, "at most a day")),
      ValueSetting("max-lag-bytes", "SIZE", "The same in bytes (no limit)",
                   &inspect.limits.max_lag_bytes, config::ParseSize),
      ValueSetting("min-replicas", "N", "A master with fewer replicas is a problem (0)",
                   &flags.expected.min_replicas,
                   [](std::string_view text) {
                     return config::ParseNumber(text, 0, lag::ReplicaMemory::kMostPerMaster);
                   }),
      ValueSetting("forget-after", "TIME",
                   "Stop reporting a replica that is gone for this long (never)",
                   &flags.expected.forget_after, TimeBetween(1s, 8760h, "from 1s to a year")),
      config::SwitchSetting("probe", "Publish one message, and time it to each silent replica",
                            &inspect.probe),
      ValueSetting("window", "TIME", "The longest that a master is watched for a verdict (2s)",
                   &inspect.window, TimeBetween(lag::kTimeout, kLongestWindow, "from 1.5s to 1m")),
      ValueSetting("answer-timeout", "TIME", "How long a server may take to answer (1s)",
                   &inspect.timeout, TimeBetween(10ms, 1min, "from 10ms to 1m")),
      config::SwitchSetting("watch", "Survey again and again, until interrupted", &flags.watch),
      ValueSetting("interval", "TIME", "From one survey to the next, with --watch or --http (2s)",
                   &flags.interval, TimeBetween(100ms, 24h, "from 100ms to a day")),
  };
}

}  // namespace

Subcommand LagCommand() {
  const auto flags = std::make_shared<Flags>();
  return {
      .name = "lag",
      .operands = {"[ADDRESS...]"},
      .summary = "Tell how far behind each replica of each master really is",
      .details =
          "An ADDRESS is a master, a replica, any node of a cluster, a Sentinel, or a file that\n"
          "lists them. No migration is needed, and no key is written. The exit status is 1 unless\n"
          "every master answers and every replica is ok, and 3 if no master answers.",
      .examples = {"keyferry lag 10.0.0.5:6379", "keyferry lag masters.txt --max-lag 5s --json",
                   "keyferry lag masters.txt --http 127.0.0.1:9121"},
      .settings = {config::kSourceGroup, "http"},
      .own_settings = SurveySettingsOf(*flags),
      .stops_on_signal = true,
      .run = [flags](const Invocation& invocation) -> Result<Exit> {
        KF_ASSIGN(Addresses addresses, GatherAddresses(invocation, *flags));
        lag::Fleet fleet(std::move(addresses), flags->inspect, flags->expected);
        if (!flags->watch && !invocation.options.http) return SurveyOnce(invocation, fleet);
        return SurveyUntilStopped(invocation, *flags, fleet);
      }};
}

}  // namespace keyferry::cli
