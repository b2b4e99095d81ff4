// Turns the value that an Input stands at into calls of a Visitor.
#pragma once

#include "core/rdb/encoding.h"
#include "core/rdb/input.h"
#include "core/rdb/visitor.h"

namespace keyferry::rdb {

Status DecodeValue(Input& input, const Encoding& encoding, Visitor& visitor);
Status DecodeStream(Input& input, const Encoding& encoding, Visitor& visitor);
Status DecodeArray(Input& input, Visitor& visitor);
// The input stands past the module's id.
Status DecodeVectorSet(Input& input, Visitor& visitor);

}  // namespace keyferry::rdb
