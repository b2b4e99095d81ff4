#include "proxy/aof/rewrite.h"

#include <algorithm>

#include "core/base/crc64.h"
#include "proxy/aof/catalog.h"
#include "proxy/aof/history.h"
#include "proxy/aof/incr_file.h"
#include "proxy/aof/lost_file.h"
#include "proxy/aof/writer.h"

namespace keyferry::aof {
namespace {

// The first segment that ends after `offset`, or the last one.
auto SegmentAfter(auto& segments, Offset offset) {
  return std::find_if(segments.begin(), segments.end() - 1,
                      [offset](const Segment& segment) { return segment.end.offset > offset; });
}

}  // namespace

bool Rewrite::Wanted(const Store& store) {
  const std::lock_guard lock(store.catalog_->mutex);
  return WantsRewrite(*store.catalog_);
}

Result<std::unique_ptr<Rewrite>> Rewrite::Begin(Store& store, std::string_view id, StreamPoint at) {
  Catalog& catalog = *store.catalog_;
  std::unique_ptr<Rewrite> rewrite(new Rewrite(store, id, at));
  {
    const std::lock_guard lock(catalog.mutex);
    const History* history = catalog.Readable();
    KF_TRY(rewrite->CheckSame(history));
    if (at.offset < std::max(history->base.offset, history->segments.front().start.offset)) {
      return Error(Code::kGone, "the snapshot is older than the AOF");
    }
    catalog.pinned = at.offset;
    rewrite->base_.seq = ++catalog.ledger.last_base_seq;
  }
  // The sooner the file ends, the less of it there is to copy.
  store.writer().RotateAt(at.offset);
  const std::string path = rewrite->TemporaryPath(BaseName(rewrite->base_.seq));
  rewrite->litter_.push_back(path);
  KF_ASSIGN(rewrite->file_, catalog.files.Open(path, io::OpenMode::kCreate));
  return rewrite;
}

Rewrite::~Rewrite() {
  for (const std::string& path : litter_) catalog_.files.Remove(path).Ignore();
  const std::lock_guard lock(catalog_.mutex);
  catalog_.pinned.reset();
  catalog_.rewrite_bytes = 0;
}

Status Rewrite::CheckSame(const History* history) const {
  if (history == nullptr || history->epoch != at_.epoch) {
    return Error(Code::kGone, "a new full sync began during the rewrite");
  }
  // After a failover the stream may reach the same offset with other writes.
  if (history->source.id == id_) return {};
  return Error(Code::kGone, "the snapshot is of another replication history than the AOF");
}

std::string Rewrite::TemporaryPath(std::string_view name) const {
  return catalog_.layout.InAof(std::string(kTemporaryPrefix).append(name));
}

Status Rewrite::Append(std::string_view bytes) {
  {
    const std::lock_guard lock(catalog_.mutex);
    KF_TRY(CheckSame(catalog_.Readable()));
    KF_TRY(CheckRoom(catalog_, Use::kBase, bytes.size()));
  }
  KF_TRY(file_->WriteAt(base_.bytes, bytes));
  base_.bytes += bytes.size();
  sums_.Append(bytes);
  const std::lock_guard lock(catalog_.mutex);
  catalog_.bytes_since_measured += bytes.size();
  catalog_.rewrite_bytes = base_.bytes;
  return {};
}

Status Rewrite::Join() {
  store_.writer().RotateAt(at_.offset);
  KF_ASSIGN(const Segment segment, FindSegment());
  KF_ASSIGN(const auto cursor, store_.OpenCursor(at_));
  Mark cut = cursor->mark();
  cut.source_time = segment.end.source_time;
  std::optional<Segment> joint;
  if (segment.start.offset != at_.offset) {
    KF_ASSIGN(joint, CopyRest(segment, cut));
  }
  KF_TRY(file_->Sync());
  std::vector<std::string> names = {BaseName(base_.seq)};
  if (joint) names.push_back(IncrName(*joint));
  for (const std::string& name : names) {
    litter_.push_back(catalog_.layout.InAof(name));
    KF_TRY(catalog_.files.Rename(TemporaryPath(name), litter_.back()));
  }
  return Install(cut, joint);
}

Result<Segment> Rewrite::FindSegment() {
  const std::lock_guard lock(catalog_.mutex);
  catalog_.rewrite_bytes = kMaxOffset;  // What the base has left of its room is the stream's now.
  const History* history = catalog_.Readable();
  KF_TRY(CheckSame(history));
  const auto segment = SegmentAfter(history->segments, at_.offset);
  const bool settled =
      segment->start.offset == at_.offset || segment + 1 != history->segments.end();
  if (settled && catalog_.Visible(*history).offset >= at_.offset) return *segment;
  return Error(catalog_.starved ? Code::kNoSpace : Code::kRetry,
               "the stream {} the snapshot's offset, {}",
               catalog_.starved ? "has no room to reach" : "has not reached", at_.offset.value());
}

Result<Segment> Rewrite::CopyRest(const Segment& segment, Mark& cut) {
  Segment joint = NewSegment(at_.epoch, segment.seq, cut);
  joint.joins_base = base_.seq;
  litter_.push_back(TemporaryPath(IncrName(joint)));
  KF_ASSIGN(const auto to, catalog_.files.Open(litter_.back(), io::OpenMode::kCreate));
  const auto vet = [&](const Status& read) {
    return EndIfDamaged(catalog_, at_.epoch, IncrName(segment), read);
  };
  auto old = catalog_.files.Open(catalog_.layout.InAof(IncrName(segment)), io::OpenMode::kRead);
  KF_TRY(vet(old.status()));
  VerifyingReader from(std::move(*old), {});
  from.Extend(segment.end);
  std::string bytes = IncrHeader(at_.epoch, cut);
  KF_TRY(to->WriteAt(0, bytes));
  joint.end = AfterHeader(bytes, segment.end);
  cut.crc = 0;
  while (from.next_size() > 0) {
    const uint64_t before_cut = cut.position - std::min(cut.position, from.read().bytes);
    bytes.resize(from.next_size());
    KF_TRY(vet(from.Read(bytes)));
    const std::string_view left = std::string_view(bytes).substr(0, before_cut);
    const std::string_view rest = std::string_view(bytes).substr(left.size());
    cut.crc = Crc64(left, cut.crc);
    KF_TRY(to->WriteAt(joint.end.position, rest));
    joint.end.position += rest.size();
    joint.end.crc = Crc64(rest, joint.end.crc);
  }
  KF_TRY(to->Sync());
  return joint;
}

Status Rewrite::Install(const Mark& cut, const std::optional<Segment>& joint) {
  const std::lock_guard lock(catalog_.mutex);
  History* history = catalog_.Live();
  KF_TRY(CheckSame(history));
  if (joint) {
    // The old file stays for readers before the cut; marks after it have the old positions.
    const auto old = SegmentAfter(history->segments, at_.offset);
    old->end = cut;
    history->segments.insert(old + 1, *joint);
    const auto moved = [&](const Mark& mark) {
      return mark.offset > cut.offset && mark.offset <= joint->end.offset;
    };
    std::erase_if(history->marks, moved);
    std::erase_if(catalog_.recent, moved);
  }
  if (!history->base.dropped) {
    catalog_.Release(BaseName(history->base.seq), history->base.contents());
  }
  base_.crc = sums_.whole().crc;
  base_.trailer = sums_.whole().trailer;
  catalog_.base_sums = std::make_shared<BlockChecksums>(std::move(sums_));
  base_.offset = cut.offset;
  base_.served = cut.served;
  base_.db = cut.db;
  history->base = base_;
  litter_.clear();
  catalog_.folder_unsynced = true;
  catalog_.Revise();
  return {};
}

}  // namespace keyferry::aof
