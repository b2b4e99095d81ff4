#include "core/rdb/decode.h"
#include "core/rdb/skip.h"
#include "core/rdb/string_codec.h"

namespace keyferry::rdb {
namespace {

constexpr uint64_t kHasProjection = 1;
constexpr uint64_t kHasAttributes = 2;

void ExpectItem(Input& input, ModuleItem item) {
  if (static_cast<ModuleItem>(input.Length()) != item) {
    input.Damaged("a vector set is in no known form");
  }
}

uint64_t NumberItem(Input& input) {
  ExpectItem(input, ModuleItem::kUnsigned);
  return input.Length();
}

std::string_view StringItem(Input& input, std::string& out) {
  ExpectItem(input, ModuleItem::kString);
  return ReadString(input, out);
}

}  // namespace

Status DecodeVectorSet(Input& input, Visitor& visitor) {
  std::string name;
  std::string attributes;
  std::string numbers;

  VectorShape shape{.dimensions = NumberItem(input)};
  const uint64_t count = NumberItem(input);
  shape.settings = NumberItem(input);
  const uint64_t flags = NumberItem(input);
  if ((flags & kHasProjection) != 0) {
    NumberItem(input);  // The dimensions before it.
    shape.projection = StringItem(input, numbers);
  }
  KF_TRY(input.status());
  KF_TRY(visitor.OnVectorShape(shape));

  for (uint64_t left = count; left > 0; --left) {
    Vector vector{.name = StringItem(input, name)};
    if ((flags & kHasAttributes) != 0) vector.attributes = StringItem(input, attributes);
    vector.components = StringItem(input, numbers);
    // All but the last are the node's place in the graph.
    for (uint64_t words = NumberItem(input); words > 0 && input.ok(); --words) {
      vector.scale = NumberItem(input);
    }
    KF_TRY(input.status());
    KF_TRY(visitor.OnVector(vector));
  }
  ExpectItem(input, ModuleItem::kEnd);
  return input.status();
}

}  // namespace keyferry::rdb
