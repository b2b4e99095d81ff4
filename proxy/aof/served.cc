#include "proxy/aof/served.h"

#include <algorithm>

#include "proxy/aof/catalog.h"
#include "proxy/aof/history.h"

namespace keyferry::aof {
namespace {

constexpr size_t kServedBytesPerCall = 64 << 10;

}  // namespace

bool ServedView::Continues(std::string_view id, Offset offset) const {
  const bool known = id == identity.id ||
                     (!id.empty() && id == identity.previous_id && offset <= identity.previous_end);
  return known && offset >= first && offset <= end;
}

Result<std::string_view> ServedCursor::Next() {
  KF_ASSIGN(const std::string_view bytes, Gather());
  // After the read: the id changes in the same step that makes the first foreign byte visible.
  if (!id_.empty()) {
    const std::lock_guard lock(catalog_.mutex);
    const History* history = catalog_.Readable();
    if (history == nullptr || ServedIdentity(*history).id != id_) {
      return Error(Code::kGone, "the replication id has changed");
    }
  }
  offset_ = offset_ + static_cast<int64_t>(bytes.size());
  return bytes;
}

Result<std::string_view> ServedCursor::Gather() {
  gathered_.clear();
  while (large_.empty() && gathered_.size() < kServedBytesPerCall) {
    KF_ASSIGN(const Entry* entry, cursor_->Next());
    if (entry == nullptr) break;
    // The cursor starts from a mark, which may be some way before the first byte wanted.
    const int64_t unserved = std::max<int64_t>(cursor_->mark().served - offset_, 0);
    std::string_view bytes = entry->raw;
    bytes.remove_prefix(bytes.size() - std::min(bytes.size(), static_cast<size_t>(unserved)));
    if (bytes.size() > kServedBytesPerCall) {
      large_ = bytes;
    } else {
      gathered_ += bytes;
    }
  }
  if (!gathered_.empty()) return std::string_view(gathered_);
  const std::string_view bytes = large_.substr(0, kServedBytesPerCall);
  large_.remove_prefix(bytes.size());
  return bytes;
}

}  // namespace keyferry::aof
