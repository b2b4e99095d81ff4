#include "cli/command_line.h"

#include <fmt/format.h>

#include <CLI/CLI.hpp>
#include <algorithm>

#include "cli/commands/interface.h"
#include "core/io/file_system.h"

namespace keyferry::cli {
namespace {

using config::Setting;

constexpr size_t kHelpColumn = 38;
constexpr size_t kListColumn = 14;
constexpr const char* kOperands = "operands";

constexpr const char* kFooter =
    R"(Exit status: 0 fine, 1 a finding, 2 wrong usage, 3 could not do the job.

Examples:
  keyferry migrate old.example.com:6379 new.example.com:6379
  keyferry status --wait in-sync && keyferry verify && keyferry switch
  keyferry migrate --help)";

class HelpFormatter : public CLI::Formatter {
 public:
  HelpFormatter(std::string usage, size_t column) : usage_(std::move(usage)) {
    column_width(column);
  }

  std::string make_usage(const CLI::App*, std::string) const override {
    return "\nUsage: keyferry " + usage_ + "\n";
  }
  std::string make_option_opts(const CLI::Option* option) const override {
    return option->get_type_size() == 0 ? "" : " " + option->get_type_name();
  }
  std::string make_subcommand(const CLI::App* app) const override {
    const std::string description = app->get_description();
    return fmt::format("  {:{}}{}\n", app->get_name(), kListColumn - 2,
                       description.substr(0, description.find('\n')));
  }

 private:
  std::string usage_;
};

CLI::Option* AddValueFlag(CLI::App& app, const std::string& name, const std::string& value_name,
                          std::string help) {
  return app.add_option("--" + name, CLI::callback_t(), std::move(help))
      ->type_name(value_name)
      ->expected(1)
      ->take_all();
}

void AddFlag(CLI::App& app, const Setting& setting) {
  if (setting.form == Setting::Form::kOperand) return;
  const std::string help = HelpOf(setting);
  CLI::Option* option = setting.form == Setting::Form::kSwitch
                            ? app.add_flag("--" + setting.name)->description(help)->take_all()
                            : AddValueFlag(app, setting.name, setting.value_name, help);
  if (!setting.group.empty()) option->group(setting.group);
}

CLI::App& AddChild(CLI::App& parent, const std::string& name, const std::string& description,
                   const std::string& usage, size_t column) {
  CLI::App& child = *parent.add_subcommand(name, description)->group("Commands");
  child.formatter(std::make_shared<HelpFormatter>(usage, column));
  return child;
}

// The parser of a family such as `aof`, made when its first member comes.
CLI::App& FamilyOf(CLI::App& root, const std::string& name) {
  for (CLI::App* child : root.get_subcommands({})) {
    if (child->get_name() == name) return *child;
  }
  CLI::App& family = AddChild(root, name, kFamilySummary, name + " COMMAND", kListColumn);
  return *family.footer("Examples:");
}

CLI::App& AddSubcommand(CLI::App& root, const Subcommand& subcommand,
                        const config::LoadRequest& request) {
  const size_t space = subcommand.name.find(' ');
  CLI::App& parent =
      space == std::string::npos ? root : FamilyOf(root, subcommand.name.substr(0, space));
  if (&parent != &root && !subcommand.examples.empty()) {
    parent.footer(parent.get_footer() + "\n  " + subcommand.examples.front());
  }
  std::string usage = subcommand.name;
  for (const std::string& operand : subcommand.operands) usage += " " + operand;
  const std::string description =
      subcommand.summary + (subcommand.details.empty() ? "" : "\n\n" + subcommand.details);
  CLI::App& app = AddChild(parent, subcommand.name.substr(space + 1), description,
                           usage + " [OPTIONS]", kHelpColumn);
  app.footer(fmt::format("Examples:\n  {}", fmt::join(subcommand.examples, "\n  ")));
  app.add_option(kOperands)->expected(0, -1)->allow_extra_args()->take_all()->group("");
  AddFlag(app, ConfigFlag());
  for (const Setting* setting : request.used) AddFlag(app, *setting);
  return app;
}

// The word alone: what follows = may be a password.
Status UnknownWord(const CLI::App& app, const std::string& argument) {
  const std::string word = argument.substr(0, argument.find('='));
  const bool is_flag = word.starts_with('-');
  std::vector<std::string> names;
  for (const CLI::Option* option : app.get_options()) {
    if (is_flag && option->nonpositional()) names.push_back("--" + option->get_lnames().front());
  }
  for (const CLI::App* child : app.get_subcommands({})) {
    if (word.starts_with('-') && word != "--version") {
      return Error(Code::kUsage, "the command comes first: keyferry COMMAND [OPTIONS]");
    }
    names.push_back(child->get_name());
  }
  const std::string shown =
      config::Shown(word.starts_with("--") || !is_flag ? word : word.substr(0, 2));
  return Error(Code::kUsage, "{} is not {} here; the nearest is {}", shown,
               is_flag ? "a flag" : "a command",
               config::Nearest(word, {names.begin(), names.end()}));
}

Status CheckForUnknownWords(const CLI::App& app) {
  for (const std::string& argument : app.remaining()) {
    if (argument != "--") return UnknownWord(app, argument);
  }
  for (const CLI::App* child : app.get_subcommands()) KF_TRY(CheckForUnknownWords(*child));
  return {};
}

Status UsageError(const Subcommand& subcommand, const std::string& problem) {
  return Error(
      Code::kUsage, "{}; usage: keyferry {} {}[OPTIONS]", problem, subcommand.name,
      subcommand.operands.empty() ? "" : fmt::format("{} ", fmt::join(subcommand.operands, " ")));
}

Status CheckOperands(const Subcommand& subcommand, const CommandLine& line) {
  const std::vector<std::string>& wanted = subcommand.operands;
  const bool open_ended = !wanted.empty() && wanted.back().find("...") != std::string::npos;
  if (line.operands.size() > wanted.size() && !open_ended) {
    return UsageError(subcommand, "too many arguments");
  }
  for (size_t i = line.operands.size(); i < wanted.size(); ++i) {
    const bool from_file = !line.options.pairs_file.empty() ||
                           (wanted[i] == "SOURCE" && line.options.source) ||
                           (wanted[i] == "TARGET" && line.options.target);
    if (!from_file && !wanted[i].starts_with('[')) {
      return UsageError(subcommand, wanted[i].substr(0, wanted[i].find('.')) + " is missing");
    }
  }
  return {};
}

Result<CommandLine> Interpret(const CLI::App& app, const Subcommand& subcommand,
                              config::LoadRequest request) {
  CommandLine line{.subcommand = &subcommand, .operands = app.get_option(kOperands)->results()};
  for (const Setting* setting : request.used) {
    const auto position =
        static_cast<size_t>(std::ranges::find(subcommand.operands, setting->name, OperandName) -
                            subcommand.operands.begin());
    if (setting->form != Setting::Form::kOperand) {
      const CLI::Option& option = *app.get_option("--" + setting->name);
      if (option.count() > 0) request.flags[setting->name] = option.results();
    } else if (position < line.operands.size()) {
      request.flags[setting->name] = {line.operands[position]};
    }
  }
  for (const auto& [name, values] : request.flags) line.given.insert(name);
  const std::vector<std::string>& files = app.get_option("--config")->results();
  if (files.size() > 1) return Error(Code::kUsage, "--config is given more than once");
  config::Problem problem;
  if (!files.empty()) problem = config::ParsePath(files[0]).Into(request.file).In("--config");
  if (!problem) problem = config::Load(request).Into(line.options);
  if (problem) return Status(Code::kUsage, problem.text);
  KF_TRY(CheckOperands(subcommand, line));
  if ((!line.options.more_dirs.empty() || line.options.control.at.size() > 1) &&
      !subcommand.several_dirs) {
    return Error(Code::kUsage, "{} takes one {}", subcommand.name,
                 line.options.more_dirs.empty() ? "--at" : "--dir");
  }
  line.settings = std::move(request);
  return line;
}

// A shell turns `--dir shard-*` into one flag and several words.
void RepeatFlagsForLists(const std::vector<Subcommand>& subcommands,
                         std::vector<std::string>& args) {
  const auto subcommand =
      std::ranges::find(subcommands, args.empty() ? "" : args.front(), &Subcommand::name);
  if (subcommand == subcommands.end() || !subcommand->several_dirs) return;
  for (size_t i = 1; i + 2 < args.size(); ++i) {
    const std::string flag = args[i];
    const std::string& next = args[i + 2];
    const bool is_list =
        flag == "--at" ||
        (flag == "--dir" && (subcommand->operands.empty() || io::RealFileSystem().List(next).ok()));
    if (is_list && !next.starts_with('-'))
      args.insert(args.begin() + static_cast<ptrdiff_t>(i) + 2, flag);
  }
}

}  // namespace

Result<CommandLine> ParseCommandLine(const std::vector<Subcommand>& subcommands,
                                     std::string_view version, std::vector<std::string> args) {
  CLI::App root(kAbout, "keyferry");
  // The library's message for an unknown argument quotes it, password and all.
  root.allow_extras()->require_subcommand(0, 1)->footer(kFooter);
  root.formatter(std::make_shared<HelpFormatter>("COMMAND [ARGUMENTS] [OPTIONS]", kListColumn));
  root.set_help_flag("-h,--help", "Print this help");
  root.set_version_flag("--version", fmt::format("keyferry {}", version))
      ->description("Print the version and the commit");
  std::vector<const CLI::App*> apps;
  apps.reserve(subcommands.size());
  for (const Subcommand& subcommand : subcommands) {
    apps.push_back(&AddSubcommand(root, subcommand, SettingsOf(subcommand, subcommands)));
  }

  if (!args.empty() && args.front() == "help") {
    args.erase(args.begin());
    args.emplace_back("--help");
  }
  RepeatFlagsForLists(subcommands, args);
  try {
    std::ranges::reverse(args);
    root.parse(args);
  } catch (const CLI::CallForHelp&) {
    return CommandLine{.text = root.help()};
  } catch (const CLI::CallForVersion& call) {
    return CommandLine{.text = std::string(call.what()) + "\n"};
  } catch (const CLI::ParseError& error) {
    return Status(Code::kUsage, error.what());
  }
  KF_TRY(CheckForUnknownWords(root));
  for (size_t i = 0; i < apps.size(); ++i) {
    if (!apps[i]->parsed()) continue;
    return Interpret(*apps[i], subcommands[i], SettingsOf(subcommands[i], subcommands));
  }
  const std::vector<CLI::App*> family = root.get_subcommands();
  return Error(Code::kUsage, "a command is missing; see keyferry {}--help",
               family.empty() ? "" : family.front()->get_name() + " ");
}

}  // namespace keyferry::cli
