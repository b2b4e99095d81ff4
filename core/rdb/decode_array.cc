#include <bit>
#include <cmath>
#include <nlohmann/json.hpp>

#include "core/rdb/decode.h"
#include "core/rdb/skip.h"
#include "core/rdb/string_codec.h"

namespace keyferry::rdb {
namespace {

// A server stores an element as a double only if it prints that double as the same text, so the
// text has to be made in just its way. Its digits are Grisu2's, which unlike those of
// std::to_chars are not always the fewest.
std::string PositiveDoubleText(double value) {
  if (value <= 0x1p62 && value == std::floor(value)) {
    return fmt::format("{}.0", static_cast<int64_t>(value));
  }
  // The JSON library prints Grisu2's digits, as in "12.5", "0.001" or "1.25e+20".
  const std::string json = nlohmann::json(value).dump();
  std::string digits = json.substr(0, json.find('e'));
  int scale = digits.size() < json.size() ? std::stoi(json.substr(digits.size() + 1)) : 0;
  if (const size_t point = digits.find('.'); point != std::string::npos) {
    scale -= static_cast<int>(digits.erase(point, 1).size() - point);
  }
  for (digits.erase(0, digits.find_first_not_of('0')); digits.ends_with('0'); ++scale)
    digits.pop_back();
  const int count = static_cast<int>(digits.size());
  const int whole_digits = count + scale;
  const int exponent = whole_digits - 1;
  if (scale >= 0 && scale <= 7) return digits.append(scale, '0') + ".0";
  if (scale < 0 && (scale > -7 || std::abs(exponent) < 4)) {
    return whole_digits > 0 ? digits.insert(whole_digits, ".")
                            : "0." + std::string(-whole_digits, '0') + digits;
  }
  if (count > 1) digits.insert(1, ".");
  return fmt::format("{}e{:+}", digits, exponent);
}

// Valid until the next read.
std::string_view ReadArrayElement(Input& input, std::string& scratch) {
  switch (static_cast<ArrayItem>(input.Length())) {
    case ArrayItem::kString:
    case ArrayItem::kShortString:
      return ViewContent(input, ReadStringHeader(input), scratch);
    case ArrayItem::kInteger:
      return scratch = std::to_string(static_cast<int64_t>(input.Fixed(sizeof(int64_t))));
    case ArrayItem::kDouble: {
      const auto value = std::bit_cast<double>(input.Fixed(sizeof(double)));
      if (!std::isfinite(value)) break;
      return scratch = (std::signbit(value) ? "-" : "") + PositiveDoubleText(std::abs(value));
    }
  }
  input.Damaged("an array's element is in no known form");
  return {};
}

}  // namespace

Status DecodeArray(Input& input, Visitor& visitor) {
  const uint64_t count = input.Length();
  const uint64_t next = input.Length() != 0 ? input.Length() + 1 : 0;
  KF_TRY(input.status());
  KF_TRY(visitor.OnNextIndex(next));
  std::string scratch;
  for (uint64_t left = count; left > 0; --left) {
    const uint64_t index = input.Length();
    const std::string_view element = ReadArrayElement(input, scratch);
    KF_TRY(input.status());
    KF_TRY(visitor.OnIndexed(index, element));
  }
  return {};
}

}  // namespace keyferry::rdb
