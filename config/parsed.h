#pragma once

#include <string>
#include <utility>

namespace keyferry::config {

// What is wrong with an operator's input, as a sentence; empty if nothing is. Holds no password.
struct [[nodiscard]] Problem {
  std::string text;

  explicit operator bool() const { return !text.empty(); }
  // The same problem as "context: text".
  Problem In(const std::string& context) const {
    return text.empty() ? Problem() : Problem{context + ": " + text};
  }
};

// A value read from an operator's input, or the problem that stands in its place.
template <typename T>
class [[nodiscard]] Parsed {
 public:
  Parsed(T value) : value_(std::move(value)) {}
  Parsed(Problem problem) : problem_(std::move(problem)) {}

  [[nodiscard]] bool ok() const { return !problem_; }
  const Problem& problem() const { return problem_; }
  const T& operator*() const { return value_; }
  const T* operator->() const { return &value_; }

  // Stores the value, if there is one.
  template <typename Field>
  Problem Into(Field& field) const {
    if (ok()) field = value_;
    return problem_;
  }

 private:
  T value_{};
  Problem problem_;
};

}  // namespace keyferry::config
