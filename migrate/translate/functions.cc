#include "migrate/translate/functions.h"

#include "core/base/text.h"
#include "core/client/key_prefix.h"
#include "core/io/file_system.h"
#include "core/rdb/reader.h"

namespace keyferry::migrate {
namespace {

// A version and a checksum.
constexpr size_t kFunctionDumpFooterBytes = 10;

// What FUNCTION DUMP gives is a stretch of an RDB.
Status ReadFunctionDump(std::string_view dump, std::vector<std::string>& libraries) {
  dump.remove_suffix(std::min(dump.size(), kFunctionDumpFooterBytes));
  const std::string rdb = "REDIS0010" + std::string(dump) + "\xff" + std::string(8, '\0');
  io::MemorySource bytes(rdb);
  for (rdb::Reader reader(bytes);;) {
    const Result<const rdb::Record*> record = reader.Next();
    KF_TRY(record.status().In("the payload of FUNCTION RESTORE").As(Code::kUnsupported));
    if ((*record)->type != rdb::Record::Type::kFunction) return {};
    libraries.emplace_back((*record)->text);
  }
}

}  // namespace

Result<FunctionChanges> ChangesOfFunctionCommand(resp::Args args) {
  const auto is = [&](std::string_view word, size_t least) {
    return args.size() >= least && EqualsIgnoreCase(args[1], word);
  };
  FunctionChanges changes;
  if (is("load", 3)) {
    changes.loaded.emplace_back(args.back());
  } else if (is("delete", 3)) {
    if (!args[2].starts_with(kOwnPrefix)) changes.deleted.emplace_back(args[2]);
  } else if (is("restore", 3)) {
    changes.flush = args.size() > 3 && EqualsIgnoreCase(args[3], "flush");
    KF_TRY(ReadFunctionDump(args[2], changes.loaded));
  } else if (is("flush", 2)) {
    changes.flush = true;
  } else {
    return Error(Code::kUnsupported, "keyferry does not know FUNCTION {}", Quote(args[1]));
  }
  std::erase_if(changes.loaded,
                [](const std::string& code) { return LibraryName(code).starts_with(kOwnPrefix); });
  return changes;
}

std::string_view LibraryName(std::string_view code) {
  const std::string_view header = code.substr(0, code.find('\n'));
  const std::string_view rest = header.substr(header.rfind('=') + 1);
  const size_t start = std::min(rest.find_first_not_of("\"'"), rest.size());
  return rest.substr(start, rest.find_first_of("\"' \t\r", start) - start);
}

}  // namespace keyferry::migrate
