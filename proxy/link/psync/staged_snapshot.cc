#include "proxy/link/psync/staged_snapshot.h"

#include "core/base/crc64.h"
#include "proxy/aof/key_count.h"

namespace keyferry::link {

StagedSnapshot::StagedSnapshot(io::FileSystem& files, const std::string& shard_dir,
                               ReplicaConnection& connection)
    : files_(files),
      path_(aof::Layout(shard_dir).InAof(std::string(aof::kTemporaryPrefix) + "staged.rdb")),
      connection_(connection) {}

StagedSnapshot::~StagedSnapshot() {
  if (file_) files_.Remove(path_).Ignore();
}

Status StagedSnapshot::Append(std::string_view bytes) {
  if (!file_) {
    KF_ASSIGN(file_, files_.Open(path_, io::OpenMode::kCreate));
  }
  KF_TRY(file_->WriteAt(sums_.whole().bytes, bytes));
  sums_.Append(bytes);
  return {};
}

Result<uint64_t> StagedSnapshot::CountKeys() {
  return aof::KeysInSnapshot(*file_, [this] { return connection_.Pause(Millis(0)); }).In(path_);
}

Status StagedSnapshot::Replay(const std::function<Status(std::string_view)>& sink) {
  std::string block;
  for (aof::FileChecksum done; done.bytes < sums_.whole().bytes;) {
    const aof::FileChecksum next = sums_.UpTo(done.bytes + aof::BlockChecksums::kBlockBytes);
    block.resize(next.bytes - done.bytes);
    KF_TRY(file_->ReadExactly(done.bytes, block).In(path_));
    if (Crc64(block, done.crc) != next.crc) return aof::ChecksumMismatch().In(path_);
    KF_TRY(sink(block));
    KF_TRY(connection_.Pause(Millis(0)));
    done = next;
  }
  return {};
}

}  // namespace keyferry::link
