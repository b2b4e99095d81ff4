// Gathers the arguments of one command whose views would not last until it is sent.
#pragma once

#include <initializer_list>
#include <string>
#include <string_view>
#include <vector>

#include "core/values/rebuild.h"

namespace keyferry::values {

class CommandBuilder {
 public:
  explicit CommandBuilder(CommandSink& sink) : sink_(sink) {}

  [[nodiscard]] bool empty() const { return sizes_.empty(); }
  // Whether the command should leave before `bytes` more are added.
  [[nodiscard]] bool FullFor(size_t bytes) const {
    return !empty() && (sizes_.size() >= kMaxArgs || bytes_.size() + bytes > kPieceBytes);
  }

  void Add(std::initializer_list<std::string_view> args) {
    for (const std::string_view arg : args) {
      bytes_.append(arg);
      sizes_.push_back(arg.size());
    }
  }

  // Does nothing if empty, and leaves it empty.
  Status Send() {
    if (empty()) return {};
    args_.clear();
    const char* next = bytes_.data();
    for (const size_t size : sizes_) {
      args_.emplace_back(next, size);
      next += size;
    }
    Status sent = sink_.Send(args_);
    bytes_.clear();
    sizes_.clear();
    return sent;
  }

 private:
  // Keeps each command's run on the target to about a millisecond.
  static constexpr size_t kMaxArgs = 2048;

  CommandSink& sink_;
  std::string bytes_;
  std::vector<size_t> sizes_;
  std::vector<std::string_view> args_;
};

inline Status SendCommand(CommandSink& sink, std::initializer_list<std::string_view> args) {
  return sink.Send({args.begin(), args.size()});
}

}  // namespace keyferry::values
