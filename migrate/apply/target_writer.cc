#include "migrate/apply/target_writer.h"

namespace keyferry::migrate {

Result<std::unique_ptr<TargetWriter>> TargetWriter::Connect(net::Loop& loop,
                                                            const Endpoints& endpoints,
                                                            ShardState& shard, Millis timeout) {
  DataFolder& folder = shard.journal.folder;
  auto writer = std::make_unique<TargetWriter>();
  KF_ASSIGN(writer->client,
            endpoints.ConnectTarget(
                loop, {.timeout = timeout,
                       .writer = folder.Get(&FolderRecord::job) + "-" + shard.name()}));
  KF_TRY(writer->client->MeasureLink());
  KF_ASSIGN(writer->capabilities, Capabilities::Of(*writer->client));
  if (!writer->capabilities.cluster) {
    writer->applier = MakeTransactionApplier(*writer->client, writer->capabilities, shard.name());
    return writer;
  }
  KF_ASSIGN(auto file,
            folder.files().Open(shard.journal_dir() + "/checkpoint", io::OpenMode::kUpdate));
  writer->applier =
      MakeClusterApplier(*writer->client, writer->capabilities, shard, std::move(file));
  return writer;
}

Status TargetWriter::RemoveScratchKey(const ShardState& shard) const {
  const ShardRecord record = shard.record();
  if (record.scratch_key.empty()) return {};
  return UnlinkKeys(*client, {record.scratch_db, {record.scratch_key}});
}

Status TargetWriter::RemoveBookkeeping(const ShardState& shard) const {
  KF_TRY(RemoveScratchKey(shard));
  return applier->Forget();
}

}  // namespace keyferry::migrate
