#include "proxy/aof/recovery.h"

#include <algorithm>
#include <array>
#include <set>

#include "core/base/log.h"
#include "core/base/text.h"
#include "proxy/aof/history.h"
#include "proxy/aof/incr_file.h"
#include "proxy/aof/lost_file.h"

namespace keyferry::aof {
namespace {

// Reading a larger base at each start could outlast the source's backlog. It is checked before its
// first reader gets any of it.
constexpr uint64_t kMaxVerifiedBaseBytes = uint64_t{1} << 30;
// The end opcode and the checksum.
constexpr size_t kRdbTrailerBytes = 9;

using SharedFile = std::shared_ptr<io::File>;

// The number in the name of a base or an incremental file.
uint64_t SeqOf(std::string_view name) {
  const auto parts = Split(name, '.');
  const uint64_t seq = parts.size() > 2 ? ParseInt<uint64_t>(parts[2]).value_or(0) : 0;
  return seq < kMaxOffset / 2 ? seq : 0;
}

class Recovery {
 public:
  explicit Recovery(Catalog& catalog)
      : catalog_(catalog),
        files_(catalog.files),
        layout_(catalog.layout),
        ledger_(catalog.ledger) {}

  Result<SharedFile> Run() {
    KF_TRY(files_.MakeDirs(layout_.aof_dir()));
    KF_TRY(files_.MakeDirs(layout_.retired_dir()));
    KF_TRY(ReadLedger());
    KF_ASSIGN(const bool adopted, AdoptIncoming());
    if (ledger_.incoming && !adopted) abandoned_ = BaseName(ledger_.incoming->base_seq);
    ledger_.incoming.reset();
    ledger_.closed = false;
    if (History* history = catalog_.Live()) {
      Status status = adopted ? Status() : Verify(*history);
      if (status.ok()) status = FollowTail(*history);
      if (!status.ok()) KF_TRY(GiveUp(*history, status));
      catalog_.synced = history->end();
    }
    KF_TRY(TakeReceipts());
    KF_TRY(SweepStrays());
    catalog_.folder_unsynced = true;
    catalog_.Revise();
    return last_;
  }

 private:
  Status ReadLedger() {
    const auto text = files_.ReadWhole(layout_.ledger(), kMaxLedgerBytes);
    if (text.status().Is(Code::kGone)) {
      KF_ASSIGN(const auto entries, files_.List(layout_.aof_dir()));
      if (entries.empty()) return {};
      return Error(Code::kFailed,
                   "{} holds files but has no ledger beside it, as {}; use another folder",
                   layout_.aof_dir(), layout_.ledger());
    }
    KF_TRY(text);
    auto ledger = ParseLedger(*text).In(layout_.ledger());
    if (ledger.status().Is(Code::kDamaged) && catalog_.options.has_target) {
      return Error(Code::kDamaged, "{}; start again with a new --dir and --existing flush",
                   ledger.status().message());
    }
    if (ledger.status().Is(Code::kDamaged)) {
      return Error(Code::kDamaged, "{}; move {} away to start again with a full sync",
                   ledger.status().message(), layout_.dir());
    }
    KF_ASSIGN(ledger_, std::move(ledger));
    return {};
  }

  Result<SharedFile> Open(const std::string& name, io::OpenMode mode) {
    KF_ASSIGN(auto file, files_.Open(layout_.InAof(name), mode));
    return SharedFile(std::move(file));
  }

  // A snapshot may have arrived whole just before the crash. Its own checksum tells: the CRC of
  // bytes that end with their CRC is 0.
  static Result<bool> IsWholeRdb(io::File& file, uint64_t size) {
    std::array<char, kRdbTrailerBytes> trailer{};
    if (size <= trailer.size()) return false;
    KF_TRY(file.ReadExactly(size - trailer.size(), trailer));
    if (trailer[0] != '\xff') return false;
    KF_ASSIGN(const uint64_t crc, CrcOfRange(file, 0, size, 0));
    return crc == 0;
  }

  Result<bool> AdoptIncoming() {
    if (!ledger_.incoming) return false;
    const Incoming& incoming = *ledger_.incoming;
    const auto base = Open(BaseName(incoming.base_seq), io::OpenMode::kRead);
    if (base.status().Is(Code::kGone)) {
      const std::string path = layout_.InAof(BaseName(incoming.base_seq));
      KF_TRY(AnnounceLoss(catalog_, path));
      log::Warn("{} is missing; a full sync will replace it", path);
      return false;
    }
    KF_TRY(base);
    KF_ASSIGN(const uint64_t size, (*base)->Size());
    KF_ASSIGN(const bool whole, IsWholeRdb(**base, size));
    if (!whole || size != incoming.origin.total_bytes.value_or(size)) return false;
    catalog_.unsynced.push_back(*base);

    History history = NewHistory(incoming, size, 0);
    KF_ASSIGN(history.base.trailer, ReadTrailer(**base, size));
    const Segment& first = history.segments.back();
    KF_ASSIGN(const bool started, HasHeader(history.epoch, first));
    if (!started) {
      KF_ASSIGN(const auto file, Open(IncrName(first), io::OpenMode::kCreate));
      KF_TRY(file->WriteAt(0, IncrHeader(history.epoch, first.start)));
    }
    ledger_.last_incr_seq = first.seq;
    if (ledger_.history) catalog_.Release(*ledger_.history);
    ledger_.history = std::move(history);
    ledger_.reset.reset();
    return true;
  }

  Result<bool> HasHeader(Epoch epoch, const Segment& segment) {
    const auto file = Open(IncrName(segment), io::OpenMode::kRead);
    std::string header(segment.start.position, '\0');
    const Status read = file.ok() ? (*file)->ReadExactly(0, header) : file.status();
    if (IsDamage(read)) return false;
    KF_TRY(read);
    return header == IncrHeader(epoch, segment.start);
  }

  Status Verify(History& history) {
    suspect_ = BaseName(history.base.seq);
    if (!history.base.dropped) KF_TRY(VerifyBase(history.base).In(suspect_));
    for (Segment& segment : history.segments) {
      suspect_ = IncrName(segment);
      KF_TRY(VerifySegment(history, segment).In(suspect_));
    }
    return {};
  }

  Status VerifyBase(Base& base) {
    KF_ASSIGN(const auto file, Open(BaseName(base.seq), io::OpenMode::kRead));
    KF_ASSIGN(const uint64_t size, file->Size());
    if (size != base.bytes) {
      return Error(Code::kDamaged, "it has {} bytes, not {}", size, base.bytes);
    }
    KF_TRY(size <= kMaxVerifiedBaseBytes ? VerifyChecksum(*file, base.contents())
                                         : CheckTrailer(*file, base.contents()));
    KF_ASSIGN(base.trailer, ReadTrailer(*file, size));  // Format 1 did not record it.
    return {};
  }

  Status VerifySegment(History& history, Segment& segment) {
    KF_ASSIGN(const auto file, Open(IncrName(segment), io::OpenMode::kRead));
    KF_ASSIGN(const uint64_t size, file->Size());
    if (&segment == &history.segments.back() && size < segment.end.position) {
      // These bytes were synced, so no crash took them, and the source may not have them any more.
      const std::string path = layout_.InAof(IncrName(segment));
      KF_TRY(AnnounceLoss(catalog_, path));
      log::Warn("{} has {} bytes, not {}; the rest is fetched again", path, size,
                segment.end.position);
      StepBack(history, size);
    }
    return VerifyChecksum(*file, segment.contents());
  }

  // The last file has lost part of what was synced, or was cut by hand. It is still only a tail.
  static void StepBack(History& history, uint64_t size) {
    Segment& last = history.segments.back();
    std::erase_if(history.marks, [&](const Mark& mark) {
      return mark.offset > last.start.offset && mark.position > size;
    });
    const bool marked = !history.marks.empty() && history.marks.back().offset > last.start.offset;
    last.end = marked ? history.marks.back() : last.start;
  }

  // Takes in what was written after the ledger, which may run on into newer files.
  Status FollowTail(History& history) {
    for (;;) {
      const std::string name = IncrName(history.segments.back());
      suspect_ = name;
      KF_ASSIGN(last_, Open(name, io::OpenMode::kUpdate));
      catalog_.unsynced.push_back(last_);
      KF_ASSIGN(const uint64_t size, last_->Size());
      KF_TRY(ReadTail(history, size));
      const Mark end = history.end();
      if (end.position < size) {
        log::Warn("{}: cut {} bytes of an unfinished command or transaction after offset {}",
                  layout_.InAof(name), size - end.position, end.offset.value());
        return last_->Truncate(end.position);
      }
      const Segment next = NewSegment(history.epoch, ledger_.last_incr_seq + 1, end);
      KF_ASSIGN(const bool follows, HasHeader(history.epoch, next));
      if (!follows) return {};
      history.segments.push_back(next);
      ledger_.last_incr_seq = next.seq;
    }
  }

  // Moves the history's end to the last transaction boundary in its last file.
  Status ReadTail(History& history, uint64_t size) {
    Mark& end = history.segments.back().end;
    const Mark recorded = end;
    IncrReader reader(last_, recorded);
    reader.set_limit(size);
    bool in_transaction = false;
    bool rewritten = false;
    auto entry = reader.Next();
    for (; entry.ok() && *entry != nullptr; entry = reader.Next()) {
      in_transaction = OpenAfter((*entry)->args, in_transaction);
      rewritten |= reader.rewritten();
      if (in_transaction) continue;
      if (!reader.source_id().empty() && reader.source_id() != history.source.id) {
        ChangeSourceId(history, reader.source_id());
      }
      if (rewritten) Diverge(history);
      end = reader.mark();
    }
    // Unsynced bytes may be anything after a power loss. They are fetched again, not skipped.
    if (!entry.ok() && !IsDamage(entry.status())) return entry.status();
    KF_ASSIGN(end.crc, CrcOfRange(*last_, recorded.position, end.position, recorded.crc));
    return {};
  }

  Status GiveUp(History& history, const Status& why) {
    if (!IsDamage(why)) return why;
    // An older copy of the ledger lists files that have been dropped since, and lacks later ones.
    KF_ASSIGN(const auto entries, files_.List(layout_.aof_dir()));
    const bool lacks_files = std::ranges::any_of(entries, [&](const io::DirEntry& entry) {
      return entry.name.ends_with(kIncrSuffix) && SeqOf(entry.name) > ledger_.last_incr_seq;
    });
    KF_TRY(AnnounceLoss(catalog_, layout_.InAof(suspect_) +
                                      (lacks_files ? " or the latest " + layout_.ledger() : "")));
    log::Warn("the AOF in {} is damaged ({}); a full sync will replace it", layout_.aof_dir(),
              why.message());
    history.ended = true;
    last_.reset();
    return {};
  }

  Status TakeReceipts() {
    KF_ASSIGN(catalog_.receipts, catalog_.retired.Receipts());
    for (const std::string& path : catalog_.receipts) {
      const std::string name = RetiredFolder::FormerName(path);
      std::erase_if(ledger_.retired, [&](const RetiredEntry& each) { return each.name == name; });
    }
    return {};
  }

  // Files that the ledger does not name were on their way in or out, or it is an older copy.
  Status SweepStrays() {
    std::set<std::string> named(catalog_.leaving.begin(), catalog_.leaving.end());
    std::vector<std::string> strays;
    if (ledger_.history) {
      for (std::string& name : FileNames(*ledger_.history)) named.insert(std::move(name));
    }
    KF_ASSIGN(auto entries, files_.List(layout_.aof_dir()));
    // Shorter names have lower numbers.
    std::ranges::stable_sort(entries, {}, [](const io::DirEntry& entry) {
      return std::pair(entry.name.ends_with(kIncrSuffix), entry.name.size());
    });
    for (const io::DirEntry& entry : entries) {
      const bool data = entry.name.ends_with(kBaseSuffix) || entry.name.ends_with(kIncrSuffix);
      if (entry.name.starts_with(kTemporaryPrefix)) {
        KF_TRY(files_.Remove(layout_.InAof(entry.name)));
      } else if (data && !named.contains(entry.name)) {
        strays.push_back(entry.name);
      }
    }
    KF_ASSIGN(const auto retired, catalog_.retired.List());
    for (const RetiredFile& file : retired) NeverReuse(RetiredFolder::FormerName(file.path));
    for (const std::string& name : strays) NeverReuse(name);
    PlaceStrays(strays);
    return {};
  }

  void NeverReuse(std::string_view name) {
    uint64_t& last = name.ends_with(kBaseSuffix) ? ledger_.last_base_seq : ledger_.last_incr_seq;
    last = std::max(last, SeqOf(name));
  }

  // With no history to go on from, a stream that the ledger does not know may be the last copy.
  void PlaceStrays(const std::vector<std::string>& strays) {
    const auto unknown = [&](const std::string& name) {
      return name != abandoned_ &&
             std::ranges::count(ledger_.retired, name, &RetiredEntry::name) == 0;
    };
    const bool keep =
        catalog_.Live() == nullptr && std::ranges::any_of(strays, [&](const auto& name) {
          return name.ends_with(kIncrSuffix) && unknown(name);
        });
    if (keep) {
      log::Warn("{} is older than the files in {}; they stay until a full sync has replaced them",
                layout_.ledger(), layout_.aof_dir());
    }
    for (const std::string& name : strays) {
      if (keep && unknown(name)) {
        catalog_.orphans.push_back(name);
      } else {
        catalog_.Release(name, {});
      }
    }
  }

  Catalog& catalog_;
  io::FileSystem& files_;
  const Layout& layout_;
  Ledger& ledger_;
  SharedFile last_;
  std::string suspect_;    // The file that was looked at last.
  std::string abandoned_;  // Half a snapshot.
};

}  // namespace

Result<SharedFile> Recover(Catalog& catalog) { return Recovery(catalog).Run(); }

}  // namespace keyferry::aof
