// Commands for one database, each bound for the server that owns a slot, and their replies.
#pragma once

#include <string>
#include <vector>

#include "core/client/lent_arguments.h"
#include "core/client/reply.h"
#include "core/resp/encode.h"
#include "core/resp/slot.h"

namespace keyferry {

class Node;

// Begins the reply to an ordered request whose connection broke: it may or may not have run.
inline constexpr std::string_view kUnknownOutcome = "UNKNOWN";

class Requests {
 public:
  enum class Order {
    kAny,  // Each may be sent again, and in any order.
    // One that may have run, or that a later one for its slot has overtaken, is not sent again;
    // its reply stays an error.
    kStrict,
  };

  explicit Requests(Db db = 0, Order order = Order::kAny) : db_(db), order_(order) {}

  // Starts a request. The caller appends one command to the buffer that is returned.
  std::string& Open(Slot slot) {
    items_.push_back({.begin = bytes_.size(), .slot = slot});
    return bytes_;
  }
  void Add(Slot slot, std::initializer_list<std::string_view> args) {
    resp::AppendCommand(Open(slot), args);
  }
  // Adds a command to the last request, such as one that began with MULTI. The request's reply
  // is its first error, or else its last reply.
  std::string& Extend() {
    ++items_.back().commands;
    return bytes_;
  }
  void Extend(std::initializer_list<std::string_view> args) { resp::AppendCommand(Extend(), args); }

  // Where the commands' stand-ins come from. It must last until they are answered.
  void BorrowFrom(const LentArguments& lent) { lent_ = &lent; }

  void Reset(Db db) {
    db_ = db;
    items_.clear();
    bytes_.clear();
    if (bytes_.capacity() > kKeptBytes) bytes_.shrink_to_fit();
    replies_.Clear();
  }

  [[nodiscard]] Db db() const { return db_; }
  [[nodiscard]] size_t size() const { return items_.size(); }
  [[nodiscard]] size_t bytes() const { return bytes_.size(); }
  [[nodiscard]] std::string_view request(size_t index) const {
    const size_t end = index + 1 < items_.size() ? items_[index + 1].begin : bytes_.size();
    return std::string_view(bytes_).substr(items_[index].begin, end - items_[index].begin);
  }
  [[nodiscard]] Reply reply(size_t index) const { return {replies_, items_[index].reply}; }
  ReplyBuffer& replies() { return replies_; }

  // An error reply, with the command and key that it answers.
  Status ErrorOf(size_t index) const;
  Status FirstError() const;

 private:
  friend class RedisClient;

  static constexpr size_t kKeptBytes = 16 << 20;

  enum class Stage : uint8_t { kUnsent, kSent, kRefused, kDone };
  struct Item {
    size_t begin;
    Slot slot;
    Stage stage = Stage::kUnsent;
    bool asking = false;  // It goes to `node`, whoever owns the slot.
    uint32_t commands = 1;
    Node* node = nullptr;
    size_t reply = 0;
  };

  Db db_;
  Order order_;
  std::string bytes_;
  std::vector<Item> items_;
  ReplyBuffer replies_;
  const LentArguments* lent_ = nullptr;
};

bool IsRedirection(std::string_view error);

// "SET "key"", from the bytes of a command.
std::string DescribeCommand(std::string_view bytes);

}  // namespace keyferry
