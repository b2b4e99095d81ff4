#include "proxy/aof/rdb_head.h"

#include "core/base/text.h"
#include "core/rdb/reader.h"
#include "proxy/aof/ledger.h"

namespace keyferry::aof {

RdbHead ReadRdbHead(io::ByteSource& rdb) {
  RdbHead head;
  rdb::Reader reader(rdb);
  for (auto record = reader.Next(); record.ok() && (*record)->type == rdb::Record::Type::kAux;
       record = reader.Next()) {
    const std::string_view name = (*record)->name;
    const std::string_view text = (*record)->text;
    if (name == "repl-id" && IsReplicationId(text)) head.id = text;
    if (name == "repl-offset") head.offset = ParseOffset(text);
    if (name == "repl-stream-db") head.db = ParseInt<Db>(text).value_or(0);
  }
  return head;
}

}  // namespace keyferry::aof
