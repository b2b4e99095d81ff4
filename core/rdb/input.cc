#include "core/rdb/input.h"

#include <algorithm>
#include <cstring>

#include "core/base/crc64.h"

namespace keyferry::rdb {
namespace {

constexpr size_t kForkWindowBytes = 4 << 10;
// No file reaches this far, and sums of such positions cannot overflow.
constexpr uint64_t kMaxPosition = uint64_t{1} << 60;

}  // namespace

Input Input::Fork() const {
  if (source_ == nullptr) return Input({begin_, static_cast<size_t>(filled_ - begin_)});
  return {*source_, source_end_, kForkWindowBytes};
}

void Input::Fail(Status error) {
  if (ok()) status_ = std::move(error);
  end_ = next_;
}

void Input::Damaged(std::string_view problem) {
  if (ok()) Fail(Error(Code::kDamaged, "{} near byte {}", problem, position()));
}

void Input::Truncated() {
  if (ok()) Fail(Error(Code::kTruncated, "the data ends too soon, after byte {}", position()));
}

void Input::Seek(uint64_t target) {
  if (!ok()) status_ = {};
  end_ = filled_;
  if (target < base_) return EmptyWindowAt(target);
  next_ = begin_;
  Skip(target - base_);
}

void Input::EmptyWindowAt(uint64_t target) {
  base_ = target;
  next_ = end_ = filled_ = begin_;
}

void Input::SkipFar(uint64_t size) {
  if (!ok()) return;
  if (source_ == nullptr || size > kMaxPosition) return Truncated();
  const uint64_t target = position() + size;
  // Jump over what the checksum does not need. The last byte is read to prove that it exists.
  const uint64_t landing = std::min(target - 1, summed_);
  if (landing > window_end()) EmptyWindowAt(landing);
  while (window_end() < target) {
    next_ = end_;
    if (!Fill(1)) return;
  }
  next_ = begin_ + (target - base_);
}

Status Input::Pass(uint64_t size, const PieceSink& sink) {
  while (size > 0 && (available() > 0 || Fill(1))) {
    const std::string_view piece = Take(std::min<uint64_t>({size, available(), kWindowBytes}));
    size -= piece.size();
    KF_TRY(sink(piece));
  }
  return status_;
}

bool Input::Confirm(uint64_t size) {
  if (!ok() || size <= available()) return ok();
  char last = 0;
  return ReadSource(position() + std::min(size, kMaxPosition) - 1, {&last, 1}) > 0;
}

size_t Input::ReadSource(uint64_t at, std::span<char> buffer) {
  if (at >= source_end_) {
    Truncated();
    return 0;
  }
  const Result<size_t> count =
      source_->ReadAt(at, buffer.first(std::min<uint64_t>(buffer.size(), source_end_ - at)));
  if (!count.ok()) {
    Fail(count.status());
    return 0;
  }
  if (*count == 0) Truncated();
  return *count;
}

bool Input::Fill(size_t size) {
  if (source_ == nullptr) Truncated();
  if (!ok() || (size > window_bytes_ && !Confirm(size))) return false;
  if (size > capacity_ - static_cast<size_t>(next_ - begin_)) MakeRoom(size);
  while (available() < size) {
    const auto used = static_cast<size_t>(filled_ - begin_);
    const size_t count = ReadSource(window_end(), {buffer_.get() + used, capacity_ - used});
    if (count == 0) return false;
    end_ = filled_ += count;
  }
  return true;
}

void Input::MakeRoom(size_t size) {
  const uint64_t here = position();
  const bool hold = mark_ >= base_ && mark_ <= here && here - mark_ + size <= window_bytes_ / 2;
  const uint64_t from = hold ? mark_ : here;
  SumUpTo(from);
  const std::string_view kept(begin_ + (from - base_), window_end() - from);

  // A buffer that grew for one large read shrinks again.
  const size_t wanted = std::max(size, window_bytes_);
  std::unique_ptr<char[]> old;
  if (wanted != capacity_) {
    old = std::exchange(buffer_, std::make_unique_for_overwrite<char[]>(wanted));
    capacity_ = wanted;
  }
  if (!kept.empty()) std::memmove(buffer_.get(), kept.data(), kept.size());
  base_ = from;
  begin_ = buffer_.get();
  next_ = begin_ + (here - from);
  end_ = filled_ = begin_ + kept.size();
}

void Input::SumUpTo(uint64_t target) {
  if (target <= summed_) return;
  const std::string_view bytes(begin_ + (summed_ - base_), target - summed_);
  checksum_ = Crc64(bytes, checksum_);
  if (tee_) tee_(bytes);
  summed_ = target;
}

void Input::Tee(std::function<void(std::string_view)> tee) {
  SumUpTo(position());
  tee_ = std::move(tee);
}

uint64_t Input::Checksum() {
  SumUpTo(position());
  return checksum_;
}

uint64_t Input::LongLength(uint8_t first) {
  constexpr uint8_t k32Bits = 0x80;
  constexpr uint8_t k64Bits = 0x81;
  if (first < k32Bits) return (uint64_t{first} & 0x3f) << 8 | Byte();
  if (first == k32Bits) return BigEndian(Take(4));
  if (first == k64Bits) return BigEndian(Take(8));
  Damaged("a length is in no known form");
  return 0;
}

}  // namespace keyferry::rdb
