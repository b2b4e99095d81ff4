// Bytes received and not yet consumed.
#pragma once

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <span>
#include <string_view>

namespace keyferry {

// Starts with no memory, and grows as far as the traffic asks. Only Reserve and Shrink move bytes.
class InputBuffer {
 public:
  // The capacity that is kept between messages.
  static constexpr size_t kKeptBytes = 1 << 20;

  InputBuffer() = default;
  InputBuffer(const InputBuffer&) = delete;
  InputBuffer& operator=(const InputBuffer&) = delete;
  ~InputBuffer() { std::free(data_); }

  [[nodiscard]] std::string_view view() const { return {data_ + begin_, size()}; }
  [[nodiscard]] size_t size() const { return end_ - begin_; }
  [[nodiscard]] size_t capacity() const { return capacity_; }
  void Consume(size_t bytes) { begin_ += std::min(bytes, size()); }

  // Room for `bytes` more, to be followed by Commit. Empty if memory has run out.
  std::span<char> Reserve(size_t bytes) {
    if (size() == 0 || capacity_ - end_ < bytes) MoveToFront();
    if (capacity_ - end_ < bytes && !Resize(std::max(end_ + bytes, capacity_ + capacity_ / 2))) {
      return {};
    }
    return {data_ + end_, bytes};
  }
  void Commit(size_t bytes) { end_ += bytes; }

  // Gives back what a huge message took, once that has been consumed.
  void Shrink() {
    if (capacity_ <= kKeptBytes || size() > kKeptBytes / 2) return;
    MoveToFront();
    Resize(kKeptBytes);
  }

 private:
  void MoveToFront() {
    if (begin_ == 0) return;
    std::memmove(data_, data_ + begin_, size());
    end_ -= begin_;
    begin_ = 0;
  }

  // realloc moves a large block by remapping it, so a huge message is never held twice.
  bool Resize(size_t capacity) {
    void* moved = std::realloc(data_, capacity);
    if (moved == nullptr) return false;
    data_ = static_cast<char*>(moved);
    capacity_ = capacity;
    return true;
  }

  char* data_ = nullptr;
  size_t capacity_ = 0;
  size_t begin_ = 0;
  size_t end_ = 0;
};

}  // namespace keyferry
