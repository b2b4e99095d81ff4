#include "migrate/apply/record_writer.h"

#include "core/base/text.h"
#include "migrate/translate/functions.h"

namespace keyferry::migrate {

RecordWriter::RecordWriter(RedisClient& target, const Selection& selection,
                           const Capabilities& capabilities, KeyWriter& writer,
                           ScriptCache& scripts, Mode mode, Hooks hooks)
    : target_(target),
      selection_(selection),
      capabilities_(capabilities),
      writer_(writer),
      scripts_(scripts),
      mode_(mode),
      hooks_(std::move(hooks)),
      writes_(target, selection) {}

Status RecordWriter::Write(const rdb::Record& record, rdb::Value& value) {
  switch (record.type) {
    case rdb::Record::Type::kKey:
      return WriteKey(record, value);
    case rdb::Record::Type::kAux:
      return WriteAux(record);
    case rdb::Record::Type::kFunction:
      return WriteLibrary(record.text);
    case rdb::Record::Type::kModuleAux:
      return Object(
          fmt::format("data of the module type {} outside any key, which no command can write",
                      Printable(record.name)));
    case rdb::Record::Type::kEnd:
      return Flush();
    case rdb::Record::Type::kSizeHint:
      break;
  }
  return {};
}

Status RecordWriter::WriteKey(const rdb::Record& record, rdb::Value& value) {
  collection_.reset();
  if (!selection_.Includes(record.name) || !selection_.IncludesType(rdb::KindName(value.kind()))) {
    return {};
  }
  if (db_ != record.db) {
    const auto target_db = selection_.TargetDb(record.db);
    if (!target_db) return {};
    KF_TRY(capabilities_.CheckDb(record.db, *target_db));
    if (mode_ == Mode::kReal) KF_TRY(writes_.Use(record.db));
    db_ = record.db;
  }
  KF_ASSIGN(const bool admitted, hooks_.admit(record));
  if (!admitted) return {};
  if (value.kind() != rdb::Kind::kString) collection_ = record.name;
  if (mode_ == Mode::kRehearsal)
    return writer_.Rehearse(record.db, record.name, value, record.deadline);
  KF_ASSIGN(const bool gathered,
            record.deadline ? Result(false) : writes_.GatherString(record.name, value));
  if (!gathered) KF_TRY(writer_.Write(writes_, record.db, record.name, value, record.deadline));
  return writes_.SendIfFull();
}

Status RecordWriter::WriteAux(const rdb::Record& record) {
  // KeyDB writes each member that EXPIREMEMBER has given a deadline just after its key.
  if (record.name == "keydb-subexpire-key" && collection_) {
    return Object(fmt::format(
        "a KeyDB deadline on the member {} of key {} in db {}, which no other server keeps",
        Quote(record.text), Quote(*collection_), db_.value_or(0)));
  }
  if (record.name != "lua" || capabilities_.proxy) return {};
  scripts_.Learn(record.text);
  return SendEverywhere({"SCRIPT", "LOAD", record.text});
}

Status RecordWriter::WriteLibrary(std::string_view code) {
  const std::string_view name = LibraryName(code);
  // The checkpoint of a migration into the source.
  if (name.starts_with(kOwnPrefix)) return {};
  if (capabilities_.version < resp::Version{7, 0} || capabilities_.proxy) {
    return Object(fmt::format("the function library {}, which {} cannot hold", Quote(name),
                              capabilities_.product));
  }
  if (mode_ == Mode::kReal) KF_TRY(hooks_.note_library(name));
  return SendEverywhere({"FUNCTION", "LOAD", "REPLACE", code});
}

Status RecordWriter::SendEverywhere(std::initializer_list<std::string_view> args) {
  if (mode_ == Mode::kRehearsal) return {};
  KF_TRY(Flush());
  return target_.CallEverywhere({args.begin(), args.size()});
}

Status RecordWriter::Object(const std::string& what) const {
  return hooks_.skip(fmt::format("{} has {}", hooks_.origin, what));
}

}  // namespace keyferry::migrate
