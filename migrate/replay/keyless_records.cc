#include "migrate/replay/keyless_records.h"

#include "proxy/base/text.h"

namespace keyferry::migrate {
namespace {

// From the code's first line: "#!lua name=NAME".
std::string_view LibraryName(std::string_view code) {
  const std::string_view header = code.substr(0, code.find('\n'));
  return header.substr(header.rfind('=') + 1);
}

}  // namespace

KeylessRecord TranslateRecord(const rdb::Record& record, const Abilities& target,
                              Scripts& scripts) {
  using Type = rdb::Record::Type;
  if (record.type == Type::kAux && record.name == "lua" && !target.proxy) {
    scripts.Learn(record.text);
    return {.command = {"SCRIPT", "LOAD", record.text}};
  }
  if (record.type == Type::kModuleAux) {
    return {.objection = fmt::format(
                "data of the module type {} outside any key, which no command can write",
                Printable(record.name))};
  }
  if (record.type != Type::kFunction) return {};
  if (target.version < resp::Version{7, 0} || target.proxy) {
    return {.objection = fmt::format("the function library {}, which {} cannot hold",
                                     Quote(LibraryName(record.text)), target.product)};
  }
  return {.command = {"FUNCTION", "LOAD", "REPLACE", record.text}};
}

}  // namespace keyferry::migrate
