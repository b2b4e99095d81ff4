// The channels and patterns of one client.
#pragma once

#include <array>
#include <set>
#include <string>

#include "proxy/gateway/session/verb.h"

namespace keyferry::gateway {

class Subscriptions {
 public:
  using Names = std::set<std::string, std::less<>>;

  // `verb` is any that ChangesSubscriptions.
  [[nodiscard]] const Names& of(Verb verb) const { return names_.at(KindOf(verb)); }
  void Note(Verb verb, const std::string& name) {
    Names& names = names_.at(KindOf(verb));
    const size_t cost = name.size() + kBytesOfEntry;
    if (verb < Verb::kUnsubscribe) {
      bytes_ += names.insert(name).second ? cost : 0;
    } else {
      bytes_ -= names.erase(name) * cost;
    }
  }

  [[nodiscard]] bool any() const { return bytes_ > 0; }
  [[nodiscard]] size_t bytes() const { return bytes_; }

 private:
  static constexpr size_t kBytesOfEntry = 80;

  static size_t KindOf(Verb verb) {
    return (static_cast<size_t>(verb) - static_cast<size_t>(Verb::kSubscribe)) % 3;
  }

  std::array<Names, 3> names_;
  size_t bytes_ = 0;
};

}  // namespace keyferry::gateway
