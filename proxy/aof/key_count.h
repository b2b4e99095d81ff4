// How many keys a snapshot or a history holds, from its files and in bounded memory.
#pragma once

#include <functional>

#include "core/io/file_system.h"
#include "core/net/loop.h"
#include "proxy/aof/layout.h"

namespace keyferry::aof {

// `yield` is called now and then, and an error of its own ends the count.
Result<uint64_t> KeysInSnapshot(io::ByteSource& rdb, const std::function<Status()>& yield);

// An estimate: the history's last count, or else the keys of its base, carried forward through the
// stream. Of a damaged file it takes what can be read, since the rest of the data is on the target.
Result<uint64_t> KeysAtEnd(io::FileSystem& files, const Layout& layout, const History& history,
                           net::Loop& loop);

}  // namespace keyferry::aof
