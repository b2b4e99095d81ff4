// A server's replies. They are read into a few buffers that can be used again.
#pragma once

#include <chrono>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "core/base/status.h"
#include "core/io/file_system.h"
#include "core/net/stream.h"
#include "core/resp/command.h"

namespace keyferry {

// Replies beyond these limits fail the connection.
inline constexpr size_t kMaxReplyBytes = size_t{2} << 30;
inline constexpr size_t kMaxReplyDepth = 1024;

// Reads one line of a reply; its text is valid until the loop next runs. `timeout` bounds each wait
// in which no byte moves either way.
Status ReadToken(net::Stream& stream, Millis timeout, resp::Token& token);
// Discards the body or the elements that follow `token`.
Status SkipBody(net::Stream& stream, Millis timeout, const resp::Token& token);

class ReplyBuffer;

// One from Node keeps its bytes alive. One from Requests is valid until they are next changed.
class Reply {
 public:
  using Type = resp::Token::Type;
  class Iterator;

  Reply() = default;
  Reply(const ReplyBuffer& buffer, size_t index) : buffer_(&buffer), index_(index) {}
  // The first reply in `buffer`.
  explicit Reply(std::shared_ptr<const ReplyBuffer> buffer)
      : owner_(std::move(buffer)), buffer_(owner_.get()) {}

  [[nodiscard]] Type type() const;
  [[nodiscard]] bool is_error() const { return type() == Type::kError; }
  // What an error reply means for us; success for any other.
  [[nodiscard]] Status error() const;

  // Each is 0 or empty for a reply of another type.
  [[nodiscard]] int64_t integer() const;
  // Of a string, a status or an error. Empty too for a string that went to disk.
  [[nodiscard]] std::string_view text() const;
  [[nodiscard]] size_t text_size() const;
  [[nodiscard]] std::optional<io::FileSlice> Spooled() const;
  // Of an array.
  [[nodiscard]] size_t size() const;

  // Nil where there is no such element. It takes linear time where elements are arrays too.
  Reply operator[](size_t index) const;
  [[nodiscard]] Iterator begin() const;
  [[nodiscard]] Iterator end() const;
  // Of an array in which names and values alternate.
  [[nodiscard]] Reply Field(std::string_view name) const;

  // Of a reply to TIME.
  [[nodiscard]] std::optional<std::chrono::microseconds> UnixTime() const;
  [[nodiscard]] std::optional<WallTime> Time() const;

 private:
  [[nodiscard]] Reply At(size_t index) const;
  // The index that follows the reply and all its elements.
  [[nodiscard]] size_t After() const;

  std::shared_ptr<const ReplyBuffer> owner_;
  const ReplyBuffer* buffer_ = nullptr;
  size_t index_ = 0;
};

class Reply::Iterator {
 public:
  explicit Iterator(Reply at) : at_(std::move(at)) {}
  const Reply& operator*() const { return at_; }
  Iterator& operator++() {
    at_.index_ = at_.After();
    return *this;
  }
  bool operator==(const Iterator& other) const { return at_.index_ == other.at_.index_; }

 private:
  Reply at_;
};

class ReplyBuffer {
 public:
  explicit ReplyBuffer(size_t limit = kMaxReplyBytes) : limit_(limit) {}

  // Strings beyond a few MiB in all go to an unlinked file in `dir`, so that memory stays flat.
  void SpoolIn(io::FileSystem& files, std::string dir);

  // Each gives the index of the new reply.
  Result<size_t> Read(net::Stream& stream, Millis timeout);
  size_t AddError(std::string_view text);
  void Clear();

 private:
  friend class Reply;
  struct Item {
    resp::Token::Type type;
    bool spooled;
    int64_t number;     // The integer, or the size.
    uint64_t position;  // Of the text. For an array, the index that follows its last element.
  };
  struct OpenArray {
    size_t index;
    int64_t elements_due;
  };

  [[nodiscard]] Status CheckRoomFor(uint64_t bytes) const;
  Status ReadBody(net::Stream& stream, Millis timeout, Item& item);

  size_t limit_;
  std::vector<Item> items_;
  std::vector<OpenArray> open_;
  std::string bytes_;
  io::FileSystem* files_ = nullptr;
  std::string spool_dir_;
  std::unique_ptr<io::File> spool_;
  uint64_t spool_size_ = 0;
};

// The error `text`, as if a server had sent it.
Reply ErrorReply(std::string_view text);

}  // namespace keyferry
