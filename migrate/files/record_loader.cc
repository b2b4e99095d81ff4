#include "migrate/files/record_loader.h"

#include "migrate/replay/keyless_records.h"
#include "proxy/base/text.h"

namespace keyferry::migrate::files {

Status RecordLoader::Load(const rdb::Record& record, rdb::Value& value) {
  if (record.type == rdb::Record::Type::kKey) return LoadKey(record, value);
  if (record.type == rdb::Record::Type::kEnd) return writes_.Flush();
  const KeylessRecord keyless = TranslateRecord(record, pass_.abilities, pass_.scripts);
  if (!keyless.objection.empty()) return pass_.Skip("the file has " + keyless.objection);
  if (keyless.command.empty() || pass_.rehearsal()) return {};
  KF_TRY(writes_.Flush());
  return pass_.target.CallEverywhere(keyless.command);
}

Status RecordLoader::LoadKey(const rdb::Record& record, rdb::Value& value) {
  if (!pass_.shared.selection.IncludesType(rdb::KindName(value.kind()))) return {};
  KF_ASSIGN(const bool carried, pass_.Admit(record.db, record.name));
  if (!carried) return {};
  if (!pass_.holds_keys() && record.deadline && *record.deadline <= pass_.now()) {
    ++pass_.tally.expired;
    return {};
  }
  if (pass_.rehearsal()) return RehearseKey(record, value);
  if (db_ != record.db) {
    KF_TRY(writes_.Use(record.db));
    db_ = record.db;
  }
  const uint64_t skipped = pass_.tally.skipped;
  KF_ASSIGN(const bool gathered,
            record.deadline ? Result(false) : writes_.GatherString(record.name, value));
  if (!gathered)
    KF_TRY(pass_.writer.Write(writes_, record.db, record.name, value, record.deadline));
  if (pass_.tally.skipped == skipped) ++pass_.tally.keys;
  return writes_.SendIfFull();
}

Status RecordLoader::RehearseKey(const rdb::Record& record, rdb::Value& value) {
  if (record.deadline) KF_TRY(pass_.Place({record.db, record.name}, *record.deadline));
  KF_ASSIGN(const std::string objection, pass_.abilities.Objection(value));
  if (objection.empty()) return {};
  return pass_.Skip(fmt::format("key {} in db {} {}", Quote(record.name), record.db, objection));
}

}  // namespace keyferry::migrate::files
