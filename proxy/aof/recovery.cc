#include "proxy/aof/recovery.h"

#include <algorithm>
#include <array>
#include <set>

#include "proxy/aof/history.h"
#include "proxy/aof/incr_file.h"
#include "proxy/base/log.h"

namespace keyferry::aof {
namespace {

// Reading a larger base at each start could outlast the source's backlog. Whoever loads it checks
// its own checksum.
constexpr uint64_t kMaxVerifiedBaseBytes = uint64_t{1} << 30;
// The end opcode and the checksum.
constexpr size_t kRdbTrailerBytes = 9;

using SharedFile = std::shared_ptr<io::File>;

bool IsDamage(const Status& status) {
  return status.Is(Code::kDamaged) || status.Is(Code::kTruncated) || status.Is(Code::kGone);
}

Status CheckCrc(io::File& file, uint64_t size, uint64_t expected) {
  KF_ASSIGN(const uint64_t crc, CrcOfRange(file, 0, size, 0));
  return crc == expected ? Status() : Error(Code::kDamaged, "the checksum does not match");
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
    ledger_.incoming.reset();
    ledger_.closed = false;
    if (History* history = catalog_.Live()) {
      Status status = adopted ? Status() : Verify(*history);
      if (status.ok()) status = FollowTail(*history);
      if (!status.ok()) KF_TRY(GiveUp(*history, status));
      catalog_.synced = history->end();
    }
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
      return Error(Code::kFailed, "{} holds files but has no ledger beside it; use another folder",
                   layout_.aof_dir());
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
    if (base.status().Is(Code::kGone)) return false;
    KF_TRY(base);
    KF_ASSIGN(const uint64_t size, (*base)->Size());
    KF_ASSIGN(const bool whole, IsWholeRdb(**base, size));
    if (!whole || size != incoming.origin.total_bytes.value_or(size)) return false;
    catalog_.unsynced.push_back(*base);

    History history = NewHistory(incoming, size, 0);
    const Segment& first = history.segments.back();
    KF_ASSIGN(const bool started, HasHeader(history.epoch, first));
    if (!started) {
      KF_ASSIGN(const auto file, Open(IncrName(first), io::OpenMode::kCreate));
      KF_TRY(file->WriteAt(0, IncrHeader(history.epoch, first.start)));
    }
    ledger_.last_incr_seq = first.seq;
    ledger_.history = std::move(history);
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
    if (!history.base.dropped) KF_TRY(VerifyBase(history.base).In(BaseName(history.base.seq)));
    for (Segment& segment : history.segments) {
      KF_TRY(VerifySegment(history, segment).In(IncrName(segment)));
    }
    return {};
  }

  Status VerifyBase(const Base& base) {
    KF_ASSIGN(const auto file, Open(BaseName(base.seq), io::OpenMode::kRead));
    KF_ASSIGN(const uint64_t size, file->Size());
    if (size != base.bytes) {
      return Error(Code::kDamaged, "it has {} bytes, not {}", size, base.bytes);
    }
    return size <= kMaxVerifiedBaseBytes ? CheckCrc(*file, size, base.crc) : Status();
  }

  Status VerifySegment(History& history, Segment& segment) {
    KF_ASSIGN(const auto file, Open(IncrName(segment), io::OpenMode::kRead));
    KF_ASSIGN(const uint64_t size, file->Size());
    if (&segment == &history.segments.back() && size < segment.end.position) {
      StepBack(history, size);
    }
    return CheckCrc(*file, segment.end.position, segment.end.crc);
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
    log::Warn("the AOF in {} is damaged ({}); a full sync will replace it", layout_.aof_dir(),
              why.message());
    history.ended = true;
    last_.reset();
    return {};
  }

  // Files that the ledger does not name were on their way in or out.
  Status SweepStrays() {
    std::set<std::string> named;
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
        catalog_.leaving.push_back(entry.name);
      }
    }
    return {};
  }

  Catalog& catalog_;
  io::FileSystem& files_;
  const Layout& layout_;
  Ledger& ledger_;
  SharedFile last_;
};

}  // namespace

Result<SharedFile> Recover(Catalog& catalog) { return Recovery(catalog).Run(); }

}  // namespace keyferry::aof
