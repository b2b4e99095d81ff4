#include "migrate/files/record_loader.h"

#include "proxy/base/text.h"

namespace keyferry::migrate::files {

Status RecordLoader::Load(const rdb::Record& record, rdb::Value& value) {
  using Type = rdb::Record::Type;
  switch (record.type) {
    case Type::kKey:
      return LoadKey(record, value);
    case Type::kAux:
      return record.name == "lua" ? LoadEverywhere({"SCRIPT", "LOAD", record.text}) : Status();
    case Type::kFunction:
      if (pass_.abilities.version >= resp::Version{7, 0}) {
        return LoadEverywhere({"FUNCTION", "LOAD", "REPLACE", record.text});
      }
      return pass_.Skip(fmt::format("the file has the function library {}, which {} cannot hold",
                                    Quote(record.text.substr(0, record.text.find('\n'))),
                                    pass_.abilities.product));
    case Type::kModuleAux:
      return pass_.Skip(fmt::format(
          "the file has data of the module type {} outside any key, which no command can write",
          Printable(record.name)));
    case Type::kEnd:
      return Flush();
    case Type::kSizeHint:
      break;
  }
  return {};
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

Status RecordLoader::LoadEverywhere(std::initializer_list<std::string_view> args) {
  if (pass_.rehearsal()) return {};
  KF_TRY(Flush());
  return pass_.target.CallEverywhere({args.begin(), args.size()});
}

Status RecordLoader::Flush() { return writes_.Flush(); }

}  // namespace keyferry::migrate::files
