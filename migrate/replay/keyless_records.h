// What an RDB holds outside any key: scripts, function libraries and modules' own data.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "migrate/keys/abilities.h"
#include "migrate/replay/scripts.h"
#include "proxy/rdb/reader.h"

namespace keyferry::migrate {

// At most one is set; neither for a record that the target has no use for.
struct KeylessRecord {
  std::vector<std::string_view> command;  // For every master. It views the record.
  std::string objection;                  // What cannot be carried, to follow "the source has".
};

// A script is also made known to `scripts`.
KeylessRecord TranslateRecord(const rdb::Record& record, const Abilities& target, Scripts& scripts);

}  // namespace keyferry::migrate
