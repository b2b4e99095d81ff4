// The replies to many requests, in a few buffers that are used again.
#pragma once

#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "proxy/io/file_system.h"
#include "proxy/net/stream.h"
#include "proxy/resp/token.h"

namespace keyferry::migrate {

// Reads one line of a reply; its text is valid until the loop next runs.
Status ReadToken(net::Stream& stream, Millis timeout, resp::Token& token);
// Discards the body or the elements that follow `token`.
Status SkipBody(net::Stream& stream, Millis timeout, const resp::Token& token);

class Replies;

// A view that is valid until its Replies are next changed. Past their end it is nil.
class ReplyRef {
 public:
  using Type = resp::Token::Type;

  ReplyRef(const Replies& replies, size_t index) : replies_(&replies), index_(index) {}

  [[nodiscard]] Type type() const;
  [[nodiscard]] bool is_error() const { return type() == Type::kError; }
  // The integer, or the length of the string or array.
  [[nodiscard]] int64_t number() const;
  // Empty for a string that went to disk.
  [[nodiscard]] std::string_view text() const;
  // A string that went to disk; otherwise null.
  [[nodiscard]] std::unique_ptr<io::ByteSource> Spooled() const;

  // An array's first element, and the element after this one.
  [[nodiscard]] ReplyRef First() const { return {*replies_, index_ + 1}; }
  [[nodiscard]] ReplyRef Next() const;

 private:
  const Replies* replies_;
  size_t index_;
};

class Replies {
 public:
  // Strings beyond a few MiB in all go to an unlinked file in `dir`, so that memory stays flat.
  void SpoolIn(io::FileSystem& files, std::string dir);

  // Each gives the index of the new reply.
  Result<size_t> Read(net::Stream& stream, Millis timeout);
  size_t AddError(std::string_view text);
  void Clear();

 private:
  friend class ReplyRef;

  struct Item {
    resp::Token::Type type;
    bool spooled;
    int64_t number;
    uint64_t position;
  };

  Status ReadBody(net::Stream& stream, Millis timeout, Item& item);
  Status OpenSpool();

  std::vector<Item> items_;
  std::string bytes_;
  io::FileSystem* files_ = nullptr;
  std::string spool_dir_;
  std::unique_ptr<io::File> spool_;
  uint64_t spool_size_ = 0;
};

}  // namespace keyferry::migrate
