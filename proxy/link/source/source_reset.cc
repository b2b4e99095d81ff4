#include "proxy/link/source/source_reset.h"

#include "core/base/log.h"

namespace keyferry::link {

SourceInfo ParseSourceInfo(std::string_view info) {
  const resp::Info fields(info);
  const bool replica = fields.Text("role") == "slave";
  SourceInfo source_info{.position = PositionOf(fields),
                         .loading = fields.Text("loading") == "1" ||
                                    fields.Text("async_loading") == "1" ||
                                    fields.Text("master_link_status") == "down",
                         .replica = replica,
                         .id_follows_data = !replica || !fields.Text("master_replid").empty()};
  const auto counts = fields.key_counts();
  if (counts.empty() && info.find("# Keyspace") == std::string_view::npos) return source_info;
  uint64_t keys = 0;
  for (const auto& [db, count] : counts) keys += count;
  source_info.keys = keys;
  return source_info;
}

bool Descends(const SourceInfo& source, const aof::History& history) {
  const aof::Identity& theirs = source.position.history;
  if (theirs.id.empty()) return false;
  const Offset end = history.end().offset;
  const bool reaches = source.position.offset >= end;
  if (history.source.id.empty()) {
    // Our offsets are not the source's, so its id is all there is to go by.
    return source.id_follows_data && history.count && history.count->id == theirs.id;
  }
  // A server that restarts from an old dump knows our id too, but parts from it before our end.
  return (source.id_follows_data && theirs.id == history.source.id && reaches) ||
         (theirs.previous_id == history.source.id && theirs.previous_end >= end);
}

std::optional<SourceReset> HeldReset(const aof::Store& store) {
  const auto reset = store.source_reset();
  if (!reset || reset->accepted) return std::nullopt;
  return SourceReset{reset->held_keys, reset->source_keys};
}

Status HoldObstacle(const SourceReset& reset) {
  return Error(Code::kRetry,
               "the source was reset: it came back with a new history and {} keys, where it had "
               "{}. The target and the AOF are kept as they were; restore the source, or run "
               "`keyferry resync` to accept it and replace them",
               reset.source_keys, reset.held_keys);
}

bool ResetGuard::armed() const {
  if (feed_.options.link.on_source_reset == config::OnSourceReset::kFollow) return false;
  const auto reset = feed_.store.source_reset();
  return reset ? !reset->accepted : feed_.store.LastHistory().has_value();
}

Result<bool> ResetGuard::Check(net::Loop& loop, const SourceInfo& source) {
  const auto history = feed_.store.LastHistory();
  if (!armed()) return true;
  if (history && !source.loading && Descends(source, *history)) {
    Lift();
    return true;
  }
  if (const auto held = HeldReset(feed_.store)) return HoldObstacle(*held);
  if (source.loading || !source.keys) return false;
  // Without an id, only the answer to PSYNC tells whether the history is new.
  const bool scans = feed_.options.link.mode == config::Mode::kScan;
  if (source.position.history.id.empty() && !scans) return false;
  KF_TRY(CheckCount(loop, *source.keys));
  return true;
}

Status ResetGuard::CheckCount(net::Loop& loop, uint64_t source_keys) {
  const auto history = feed_.store.LastHistory();
  if (!history) return {};
  KF_ASSIGN(const uint64_t held_keys,
            feed_.store.CountKeys(loop, *history).In("cannot count the keys in the AOF"));
  if (source_keys >= held_keys - held_keys / 2) return {};
  const bool is_new = feed_.store.ChangeSourceReset([&](std::optional<aof::ResetRecord>& reset) {
    if (reset) return false;
    reset = {held_keys, source_keys};
    return true;
  });
  if (!is_new) return Error(Code::kRetry, "its reset has just been accepted");
  Status obstacle = HoldObstacle({held_keys, source_keys});
  log::Warn("{}: {}", feed_.link_status.Read().source, obstacle.message());
  return obstacle;
}

void ResetGuard::Lift() {
  const bool lifted = feed_.store.ChangeSourceReset(
      [](std::optional<aof::ResetRecord>& reset) { return std::exchange(reset, {}).has_value(); });
  if (lifted) log::Info("source {} is on our history again", feed_.link_status.Read().source);
}

}  // namespace keyferry::link
