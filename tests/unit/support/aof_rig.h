// A store on a fake disk, fed as the link would feed it, but with no thread of its own.
#pragma once

#include <doctest/doctest.h>

#include <string>
#include <vector>

#include "core/base/crc64.h"
#include "core/resp/encode.h"
#include "proxy/aof/layout.h"
#include "proxy/aof/rewrite.h"
#include "proxy/aof/store.h"
#include "proxy/aof/syncer.h"
#include "proxy/aof/writer.h"
#include "proxy/link/psync/stream_rewriter.h"
#include "tests/unit/support/fake_file_system.h"

namespace keyferry::test {

using Loss = FakeFileSystem::Crash;

inline const std::string kIdA(40, 'a');
inline const std::string kIdB(40, 'b');
inline constexpr Offset kStart{1000};
inline constexpr WallTime kSourceTime = FromUnixMs(1700000000000);

inline std::string Command(std::initializer_list<std::string_view> args) {
  std::string bytes;
  resp::AppendCommand(bytes, args);
  return bytes;
}

// Framed as an RDB, which is all that the store looks at.
inline std::string FakeRdb(std::string_view body) {
  std::string rdb = "REDIS0009" + std::string(body) + '\xff';
  const uint64_t crc = Crc64(rdb);
  for (int shift = 0; shift < 64; shift += 8) rdb += static_cast<char>(crc >> shift);
  return rdb;
}

inline void Must(const Status& status) {
  if (!status.ok()) FAIL(status.message());
}
template <typename T>
T Must(Result<T> result) {
  Must(result.status());
  return std::move(*result);
}

struct AofRig {
  Status Open() {
    store.reset();
    KF_ASSIGN(store, aof::Store::Open(disk, options));
    return {};
  }
  // Nothing of a closing in good order reaches the disk.
  void Crash(FakeFileSystem::Crash crash, uint32_t seed = 0) {
    disk.CrashAfter(0);
    store.reset();
    disk.Restart(crash, seed);
  }

  Status Round() const { return store->syncer().RunRound(); }
  [[nodiscard]] aof::View view() const { return store->view(); }
  [[nodiscard]] StreamPoint At(Offset offset) const { return {view().epoch, offset}; }

  Status FullSync(const std::string& rdb, Offset offset = kStart, Db db = 0) const {
    aof::Writer& writer = store->writer();
    KF_TRY(writer.BeginBase({kIdA, offset, db, std::nullopt, kSourceTime}));
    KF_TRY(writer.AppendBase(rdb));
    KF_TRY(writer.FinishBase(Crc64(rdb)));
    return Round();
  }

  // As one read of a new link: whole commands, from outside a transaction.
  Status Receive(std::string_view stream) const {
    const auto tip = store->writer().tip();
    if (!tip) return Error(Code::kGone, "no history");
    link::StreamRewriter rewriter([](Offset) { return kSourceTime; });
    for (link::StreamPlace place{tip->offset, tip->db};;) {
      const link::RewrittenStream& transcript = rewriter.Feed(stream, place);
      for (const auto& part : transcript.parts) {
        if (part.used == 0) continue;
        KF_TRY(store->writer().Append(part.piece, kSourceTime));
        stream.remove_prefix(part.used);
        place = part.after;
      }
      if (!transcript.has_more) return transcript.problem;
    }
  }

  Status Rewrite(const std::string& rdb, Offset offset) const {
    KF_ASSIGN(const auto rewrite, aof::Rewrite::Begin(*store, view().replication_id, At(offset)));
    KF_TRY(rewrite->Append(rdb));
    KF_TRY(Round());
    KF_TRY(rewrite->Join());
    return Round();
  }

  // A line for each entry: its end, database and words.
  static std::vector<std::string> Drain(aof::Cursor& cursor) {
    std::vector<std::string> lines;
    while (const aof::Entry* entry = Must(cursor.Next())) {
      std::string line = fmt::format("{} db{}", entry->end.value(), entry->db);
      for (const std::string_view arg : entry->args) line.append(" ").append(arg);
      lines.push_back(entry->estimated ? line + " ~" : line);
    }
    return lines;
  }
  [[nodiscard]] std::vector<std::string> Read(Offset from) const {
    return Drain(*Must(store->OpenCursor(At(from))));
  }

  std::string File(const std::string& path) { return Must(disk.ReadWhole(path, 1 << 30)); }
  std::string Manifest() { return File(layout.manifest()); }

  FakeFileSystem disk;
  aof::StoreOptions options{.dir = "/shard"};
  aof::Layout layout{options.dir};
  std::unique_ptr<aof::Store> store;
};

}  // namespace keyferry::test
