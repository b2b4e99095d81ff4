#include "core/keys/key_writer.h"

#include "core/base/text.h"
#include "core/values/rebuild.h"

namespace keyferry {

void AppendExpire(std::string& out, const Expiring& what, Deadline stored) {
  const resp::Decimal when(ToUnixMs(stored));
  if (what.field) {
    resp::AppendCommand(out, {"HPEXPIREAT", what.key, when, "FIELDS", "1", *what.field});
  } else {
    resp::AppendCommand(out, {"PEXPIREAT", what.key, when});
  }
}

std::string ScratchNameFor(Slot slot, std::string_view owner) {
  return fmt::format("{}{{{}}}part_{}", kOwnPrefix, TagFor(slot), owner);
}

class KeyWriter::Pieces final : public values::CommandSink {
 public:
  Pieces(KeyWriter& writer, CommandOutput& out, Db db, std::string_view key,
         std::string_view built_as, bool large)
      : writer_(writer), out_(out), db_(db), key_(key), built_as_(built_as), large_(large) {}

  Status Send(resp::Args args) override {
    resp::AppendCommand(out_.Open(db_, key_), args);
    return Pace();
  }

  Status ExpireField(std::string_view field, Deadline deadline) override {
    // The guard cannot run while a key is built, so the clock is read for each field.
    writer_.deadlines_.Tick();
    KF_ASSIGN(const Deadline stored, writer_.deadlines_.Place({db_, key_, field}, deadline));
    AppendExpire(out_.Open(db_, key_), {db_, built_as_, field}, stored);
    return Pace();
  }

 private:
  // A small value's commands stay together.
  Status Pace() { return large_ ? out_.Pace() : Status(); }

  KeyWriter& writer_;
  CommandOutput& out_;
  Db db_;
  std::string_view key_;
  std::string_view built_as_;
  bool large_;
};

Status KeyWriter::Write(CommandOutput& out, Db db, std::string_view key, rdb::Value& value,
                        std::optional<Deadline> deadline) {
  if (value.kind() == rdb::Kind::kString) {
    KF_ASSIGN(const auto text, value.String(kLargestWhole));
    return text ? WriteString(out, db, key, *text, deadline)
                : Rebuild(out, db, key, value, deadline, true);
  }
  KF_ASSIGN(const bool fits, Fits(db, key, value));
  if (!fits) return {};
  if (value.kind() == rdb::Kind::kModule) return WriteModuleValue(out, db, key, value, deadline);
  KF_ASSIGN(const auto raw, value.Raw(kLargestWhole));
  if (!raw || !target_.CanRestore(value)) return Rebuild(out, db, key, value, deadline, !raw);
  return Restore(out, db, key, deadline, [&](std::string& command) {
    rdb::AppendPayloadBulk(command, value.type(), *raw, target_.rdb_version);
    return Status();
  });
}

Status KeyWriter::Write(CommandOutput& out, Db db, std::string_view key, const KeyState& state) {
  if (!state.exists) {
    resp::AppendCommand(out.Open(db, key), {"UNLINK", key});
    return {};
  }
  KF_ASSIGN(const OpenDump dump, OpenDump::Of(state));
  return Write(out, db, key, dump.payload->value(), state.deadline);
}

Status KeyWriter::Rehearse(Db db, std::string_view key, rdb::Value& value,
                           std::optional<Deadline> deadline) {
  if (deadline && kKeyBias.IsHeld(*deadline)) return LooksHeld({db, key}, *deadline);
  return value.kind() == rdb::Kind::kString ? Status() : Fits(db, key, value).status();
}

Result<bool> KeyWriter::Fits(Db db, std::string_view key, rdb::Value& value) {
  KF_ASSIGN(std::string objection, target_.Objection(value));
  if (objection.empty() && target_.proxy && value.kind() == rdb::Kind::kStream) {
    KF_ASSIGN(const auto raw, value.Raw(kLargestWhole));
    if (!raw || !target_.CanRestore(value)) {
      objection = "is a stream that cannot be restored whole, and a proxy takes no stream commands";
    }
  }
  if (!objection.empty()) {
    KF_TRY(skip_(fmt::format("key {} in db {} {}", Quote(key), db, objection)));
    return false;
  }
  if (value.kind() != rdb::Kind::kModule) return true;
  KF_ASSIGN(const uint64_t size, value.RawSize());
  if (size + rdb::kPayloadOverheadBytes <= target_.max_bulk_bytes) return true;
  return Error(Code::kUnsupported,
               "key {} in db {} is a module's value of {}; raise the target's proto-max-bulk-len",
               Quote(key), db, FormatBytes(size));
}

Status KeyWriter::WriteString(CommandOutput& out, Db db, std::string_view key,
                              std::string_view text, std::optional<Deadline> deadline) {
  if (deadline && target_.version >= resp::Version{6, 2}) {
    KF_ASSIGN(const Deadline stored, deadlines_.Place({db, key}, *deadline));
    resp::AppendCommand(out.Open(db, key),
                        {"SET", key, text, "PXAT", resp::Decimal(ToUnixMs(stored))});
    return {};
  }
  resp::AppendCommand(out.Open(db, key), {"SET", key, text});
  return deadline ? WriteDeadline(out, {db, key}, *deadline) : Status();
}

Status KeyWriter::WritePayload(CommandOutput& out, Db db, std::string_view key,
                               std::string_view payload, std::optional<Deadline> deadline) {
  return Restore(out, db, key, deadline, [&](std::string& command) {
    resp::AppendBulk(command, payload);
    return Status();
  });
}

Status KeyWriter::WriteDeadline(CommandOutput& out, const Expiring& what, Deadline deadline) {
  KF_ASSIGN(const Deadline stored, deadlines_.Place(what, deadline));
  AppendExpire(out.Open(what.db, what.key), what, stored);
  return {};
}

Status KeyWriter::Restore(CommandOutput& out, Db db, std::string_view key,
                          std::optional<Deadline> deadline,
                          const std::function<Status(std::string&)>& append_payload) {
  const bool at_once = deadline && target_.version >= resp::Version{5, 0};
  KF_ASSIGN(const Deadline stored,
            at_once ? deadlines_.Place({db, key}, *deadline) : Result(Deadline()));
  std::string& command = out.Open(db, key);
  resp::AppendHeader(command, '*', at_once ? 6 : 5);
  resp::AppendBulk(command, "RESTORE");
  resp::AppendBulk(command, key);
  resp::AppendBulk(command, resp::Decimal(ToUnixMs(stored)));
  KF_TRY(append_payload(command));
  resp::AppendBulk(command, "REPLACE");
  if (at_once) resp::AppendBulk(command, "ABSTTL");
  return deadline && !at_once ? WriteDeadline(out, {db, key}, *deadline) : Status();
}

// Only its module can take such a value apart, so it goes whole.
Status KeyWriter::WriteModuleValue(CommandOutput& out, Db db, std::string_view key,
                                   rdb::Value& value, std::optional<Deadline> deadline) {
  KF_ASSIGN(const uint64_t size, value.RawSize());
  return Restore(out, db, key, deadline, [&](std::string& command) {
    resp::AppendHeader(command, '$', static_cast<int64_t>(size + rdb::kPayloadOverheadBytes));
    KF_TRY(rdb::PassPayload(value, target_.rdb_version, [&](std::string_view piece) {
      command += piece;
      return Status();
    }));
    command += "\r\n";
    return Status();
  });
}

Status KeyWriter::Rebuild(CommandOutput& out, Db db, std::string_view key, rdb::Value& value,
                          std::optional<Deadline> deadline, bool large) {
  // A proxy has no RENAME.
  const bool aside = large && !target_.proxy;
  KF_ASSIGN(const std::string name, aside ? scratch_(db, key) : Result(std::string(key)));
  resp::AppendCommand(out.Open(db, key), {"UNLINK", name});
  Pieces pieces(*this, out, db, key, name, large);
  KF_TRY(values::Rebuild(value, name, target_.version, pieces, target_.max_bulk_bytes)
             .In(fmt::format("key {} in db {}", Quote(key), db)));
  if (aside) {
    // RENAME would free the old value on the target's main thread.
    resp::AppendCommand(out.Open(db, key), {"UNLINK", key});
    resp::AppendCommand(out.Open(db, key), {"RENAME", name, key});
    deadlines_.Tick();
  }
  return deadline ? WriteDeadline(out, {db, key}, *deadline) : Status();
}

}  // namespace keyferry
