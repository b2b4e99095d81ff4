// For the files that build JSON by hand: what is unknown is null.
#pragma once

#include <nlohmann/json.hpp>
#include <optional>
#include <string>

#include "core/base/units.h"

namespace keyferry::cli {

using Json = nlohmann::ordered_json;

template <typename T>
Json OrNull(const std::optional<T>& value) {
  return value ? Json(*value) : Json();
}
inline Json OrNull(const std::optional<Offset>& offset) {
  return offset ? Json(offset->value()) : Json();
}
inline Json OrNull(const std::string& text) { return text.empty() ? Json() : Json(text); }

}  // namespace keyferry::cli
