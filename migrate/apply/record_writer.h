// Writes an RDB's keys, scripts and function libraries to the target, or rehearses doing so.
#pragma once

#include <functional>
#include <optional>
#include <string>

#include "core/keys/key_writer.h"
#include "core/keys/write_pipeline.h"
#include "core/rdb/reader.h"
#include "migrate/translate/script_cache.h"

namespace keyferry::migrate {

class RecordWriter {
 public:
  // A rehearsal finds what the target cannot take, and writes nothing.
  enum class Mode { kRehearsal, kReal };

  struct Hooks {
    std::string_view origin;  // "the source" or "the file".
    // Has the last word on a key that the filters let through.
    std::function<Result<bool>(const rdb::Record&)> admit;
    KeyWriter::Skip skip;
    std::function<Status(std::string_view name)> note_library;
  };

  RecordWriter(RedisClient& target, const Selection& selection, const Capabilities& capabilities,
               KeyWriter& writer, ScriptCache& scripts, Mode mode, Hooks hooks);

  Status Write(const rdb::Record& record, rdb::Value& value);
  // Returns once the target has confirmed everything.
  Status Flush() { return writes_.Flush(); }

 private:
  Status WriteKey(const rdb::Record& record, rdb::Value& value);
  Status WriteAux(const rdb::Record& record);
  Status WriteLibrary(std::string_view code);
  Status SendEverywhere(std::initializer_list<std::string_view> args);
  Status Object(const std::string& what) const;

  RedisClient& target_;
  const Selection& selection_;
  const Capabilities& capabilities_;
  KeyWriter& writer_;
  ScriptCache& scripts_;
  Mode mode_;
  Hooks hooks_;
  WritePipeline writes_;
  std::optional<Db> db_;
  std::optional<std::string> collection_;  // The last key, if it is carried and has members.
};

}  // namespace keyferry::migrate
