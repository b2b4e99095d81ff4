#include "proxy/aof/syncer.h"

#include "core/base/log.h"
#include "core/net/crew.h"
#include "proxy/aof/catalog.h"
#include "proxy/aof/writer.h"

namespace keyferry::aof {
namespace {

constexpr Millis kRoundInterval = std::chrono::seconds(1);
// There is nothing to sync then but the source's PINGs.
constexpr Millis kRoundIntervalOfDoze = std::chrono::minutes(1);
constexpr Millis kStarvedInterval{100};
// Dropping files takes a new ledger first, so a full disk must still have room for one.
constexpr size_t kReserveBytes = 64 << 10;

uint64_t FolderBytes(io::FileSystem& files, const std::string& path) {
  const auto entries = files.List(path);
  if (!entries.ok()) return 0;
  uint64_t bytes = 0;
  for (const io::DirEntry& entry : *entries) {
    bytes += entry.is_dir ? FolderBytes(files, path + "/" + entry.name) : entry.size;
  }
  return bytes;
}

}  // namespace

void AofSyncer::Start() {
  worker_ = std::make_unique<net::Worker>("aof-sync", [this](net::Loop& loop) { Run(loop); });
}

Status AofSyncer::Close() {
  worker_.reset();
  closing_ = true;
  writer_.Rewind();
  {
    const std::lock_guard lock(catalog_.mutex);
    catalog_.ledger.closed = true;
    catalog_.Revise();
  }
  return Round(true);
}

void AofSyncer::RequestSync() {
  const std::lock_guard lock(catalog_.mutex);
  if (catalog_.options.aof.fsync == config::Fsync::kNo) return;
  catalog_.sync_wanted = true;
  catalog_.chores.Notify();
}

Status AofSyncer::AwaitSaved(net::Loop& loop) {
  const net::Notifier::Subscription subscription(catalog_.changes, loop);
  std::optional<uint64_t> wanted;
  Status trouble;
  const auto saved = [&] {
    const std::lock_guard lock(catalog_.mutex);
    if (!wanted) wanted = catalog_.revision;
    trouble = catalog_.trouble;
    return catalog_.saved_revision >= *wanted || !trouble.ok();
  };
  KF_TRY(loop.WaitUntil(saved, net::kForever));
  return trouble;
}

void AofSyncer::Run(net::Loop& loop) {
  const net::Notifier::Subscription subscription(catalog_.chores, loop);
  SteadyTime last = SteadyNow();
  bool starved = false;
  const auto urgent = [&] {
    const std::lock_guard lock(catalog_.mutex);
    return std::exchange(starved, catalog_.starved) != catalog_.starved || catalog_.sync_wanted ||
           catalog_.revision != tried_revision_;
  };
  const auto due = [&] { return last + (starved ? kStarvedInterval : kRoundInterval); };
  while (!net::Crew::Rest(loop, urgent, Until(due()), kRoundIntervalOfDoze).Is(Code::kStopped)) {
    const bool on_the_second = SteadyNow() >= due();
    if (on_the_second) last = SteadyNow();
    if (Round(on_the_second).Is(Code::kFailed)) return;
  }
}

Status AofSyncer::Round(bool on_the_second) {
  Status scrubbed;
  if (on_the_second) {
    CheckOwnFiles();
    // The owner of on_loss may be gone by now. The next start checks the files.
    if (!closing_) scrubbed = scrubber_.Scrub();
    MakeRoom();
  }
  Status outcome;
  if (auto batch = TakeBatch(on_the_second)) {
    outcome = Sync(*batch);
    if (outcome.ok() && !batch->ledger) return {};
    if (outcome.ok()) outcome = Save(*batch);
  }
  if (outcome.ok()) outcome = KeepReserve();
  if (outcome.ok()) outcome = scrubbed;
  Measure();
  return Conclude(outcome);
}

void AofSyncer::CheckOwnFiles() {
  io::FileSystem& files = catalog_.files;
  const Layout& layout = catalog_.layout;
  for (const std::string& folder : {layout.aof_dir(), layout.retired_dir()}) {
    if (files.List(folder).status().Is(Code::kGone)) files.MakeDirs(folder).Ignore();
  }
  const auto check = [&](const std::string& path, std::string& written) {
    if (written.empty()) return;
    const auto found = files.ReadWhole(path, written.size());
    if (found.ok() ? *found == written : !IsDamage(found.status())) return;
    log::Warn("{} was changed or deleted; writing it again", path);
    written.clear();
    const std::lock_guard lock(catalog_.mutex);
    catalog_.Revise();
  };
  check(layout.ledger(), ledger_text_);
  check(layout.manifest(), manifest_text_);
  if (!has_reserve_) return;
  const auto reserve = files.Open(layout.reserve(), io::OpenMode::kRead);
  const Result<uint64_t> size = reserve.ok() ? (*reserve)->Size() : reserve.status();
  has_reserve_ = size.ok() ? *size >= kReserveBytes : !IsDamage(size.status());
}

void AofSyncer::MakeRoom() {
  std::unique_lock lock(catalog_.mutex);
  const bool full = !catalog_.disk_full.ok();
  const bool rotate = WantsRotation(catalog_);
  lock.unlock();
  if (full && catalog_.files.Remove(catalog_.layout.reserve()).ok()) has_reserve_ = false;
  if (rotate) writer_.RotateAt(Offset());
}

std::optional<AofSyncer::Batch> AofSyncer::TakeBatch(bool on_the_second) {
  const std::lock_guard lock(catalog_.mutex);
  if (on_the_second || catalog_.revision != tried_revision_) Reclaim(catalog_);
  const bool periodic = catalog_.options.aof.fsync != config::Fsync::kNo;
  const bool save = catalog_.revision != tried_revision_ ||
                    (on_the_second && (periodic || catalog_.revision != catalog_.saved_revision));
  tried_revision_ = catalog_.revision;
  if (!std::exchange(catalog_.sync_wanted, false) && !save) return std::nullopt;

  Batch batch{.revision = catalog_.revision,
              .files = std::exchange(catalog_.unsynced, {}),
              .folder = std::exchange(catalog_.folder_unsynced, false)};
  if (const History* history = catalog_.Live()) {
    batch.epoch = history->epoch;
    batch.end = history->end();
  } else if (catalog_.arrival) {
    batch.epoch = catalog_.arrival->incoming.epoch;
    batch.base_bytes = catalog_.arrival->written;
  }
  if (save) {
    batch.ledger = catalog_.ledger;
    batch.leaving = catalog_.leaving;
    batch.receipts = catalog_.receipts;
  }
  return batch;
}

Status AofSyncer::Sync(const Batch& batch) {
  Status synced;
  for (const auto& file : batch.files) {
    if (synced.ok()) synced = file->Sync();
  }
  if (synced.ok() && batch.folder) {
    synced = catalog_.files.SyncDir(catalog_.layout.aof_dir());
    if (synced.Is(Code::kGone)) synced = {};  // The scrubber finds its files missing.
  }
  {
    const std::lock_guard lock(catalog_.mutex);
    // The kernel forgets the pages of a failed sync, so one that works later would prove nothing.
    if (!synced.ok()) catalog_.failure = synced.As(Code::kFailed);
    KF_TRY(catalog_.failure);
    const History* history = catalog_.Live();
    if (batch.end && history != nullptr && history->epoch == batch.epoch) {
      if (catalog_.synced.offset == batch.end->offset) return {};
      catalog_.synced = *batch.end;
    } else if (catalog_.arrival && catalog_.arrival->incoming.epoch == batch.epoch) {
      catalog_.arrival->synced = batch.base_bytes;
    }
  }
  catalog_.changes.Notify();
  catalog_.confirmations.Notify();
  return {};
}

Status AofSyncer::Save(Batch& batch) {
  Ledger& ledger = *batch.ledger;
  if (ledger.history) {
    ledger.received = ledger.durable = ledger.history->end().offset;
    const auto tip = writer_.tip();
    if (tip && tip->epoch == ledger.history->epoch) ledger.received = tip->offset;
  }
  // The ledger first: recovery makes the manifest from it. Files go last, as Redis needs every
  // one that the manifest lists.
  const auto replace = [this](const std::string& path, std::string text, std::string& on_disk) {
    if (text == on_disk) return Status();
    on_disk.clear();
    KF_TRY(catalog_.files.Replace(path, text));
    on_disk = std::move(text);
    return Status();
  };
  KF_TRY(replace(catalog_.layout.ledger(), FormatLedger(ledger), ledger_text_));
  if (ledger.history) {
    KF_TRY(replace(catalog_.layout.manifest(), ManifestText(*ledger.history, ledger.closed),
                   manifest_text_));
  }
  KF_TRY(RemoveLeaving(batch.leaving));
  for (const std::string& path : batch.receipts) KF_TRY(catalog_.files.Remove(path));

  const std::lock_guard lock(catalog_.mutex);
  for (const std::string& path : batch.receipts) std::erase(catalog_.receipts, path);
  const auto gone = static_cast<ptrdiff_t>(batch.leaving.size());
  catalog_.leaving.erase(catalog_.leaving.begin(), catalog_.leaving.begin() + gone);
  catalog_.files_left += batch.leaving.size();
  if (catalog_.arrival && catalog_.arrival->incoming.epoch == batch.epoch) {
    catalog_.arrival->announced = true;
    if (batch.end) catalog_.arrival.reset();
  }
  if (std::exchange(catalog_.saved_revision, batch.revision) != batch.revision) {
    catalog_.changes.Notify();
    catalog_.confirmations.Notify();
  }
  return {};
}

Status AofSyncer::RemoveLeaving(const std::vector<std::string>& names) {
  if (names.empty()) return {};
  if (catalog_.options.has_target) return catalog_.retired.Take(names);
  for (const std::string& name : names) KF_TRY(catalog_.files.Remove(catalog_.layout.InAof(name)));
  return {};
}

Status AofSyncer::KeepReserve() {
  if (has_reserve_) return {};
  KF_ASSIGN(const auto file, catalog_.files.Open(catalog_.layout.reserve(), io::OpenMode::kUpdate));
  KF_TRY(file->WriteAt(0, std::string(kReserveBytes, '\0')));
  has_reserve_ = true;
  const std::lock_guard lock(catalog_.mutex);
  catalog_.disk_full = {};
  return {};
}

void AofSyncer::Measure() {
  std::unique_lock lock(catalog_.mutex);
  // What is written during the listing may count twice until the next one; never not at all.
  const uint64_t counted = catalog_.bytes_since_measured;
  lock.unlock();
  const uint64_t bytes = FolderBytes(catalog_.files, catalog_.layout.dir());
  const uint64_t retired =
      catalog_.options.has_target ? FolderBytes(catalog_.files, catalog_.layout.retired_dir()) : 0;
  lock.lock();
  catalog_.measured_bytes = bytes;
  catalog_.retired_bytes = retired;
  catalog_.bytes_since_measured -= counted;
}

Status AofSyncer::Conclude(Status outcome) {
  const std::lock_guard lock(catalog_.mutex);
  if (outcome.Is(Code::kNoSpace)) {
    catalog_.disk_full = outcome;
  } else {
    // A ledger that could not be written leaves the old one whole, so it can be tried again.
    outcome = catalog_.failure.ok() ? outcome.As(Code::kRetry) : catalog_.failure;
  }
  catalog_.trouble = outcome;
  catalog_.round_ended.notify_all();
  if (!outcome.ok()) catalog_.changes.Notify();
  return outcome;
}

}  // namespace keyferry::aof
