#include "core/rdb/skip.h"

#include "core/rdb/string_codec.h"

namespace keyferry::rdb {

void Skipper::Bytes(uint64_t size) {
  if (!going()) return;
  if (stop_ != Input::kNoEnd && size > stop_ - input_.position()) {
    gave_up_ = true;
  } else {
    input_.Skip(size);
  }
}

void Skipper::String() {
  if (going()) Bytes(ReadStringHeader(input_).stored);
}

void Skipper::Lengths(uint64_t count) {
  Repeat(count, [this] { input_.Length(); });
}

void Skipper::Value(const Encoding& encoding) {
  if (encoding.starts_with_earliest_deadline) input_.Skip(kTimeBytes);
  switch (encoding.layout) {
    case ValueLayout::kString:
    case ValueLayout::kPacked:
      return String();
    case ValueLayout::kElements:
      return Repeat(input_.Length(), [&] { Element(encoding); });
    case ValueLayout::kNodes:
      return Repeat(input_.Length(), [this] { String(); });
    case ValueLayout::kMixedNodes:
      return Repeat(input_.Length(), [this] {
        Lengths(1);
        String();
      });
    case ValueLayout::kStream:
      return Stream(encoding);
    case ValueLayout::kArray:
      return Array();
    case ValueLayout::kModule:
      Lengths(1);
      return ModuleItems();
  }
}

void Skipper::Element(const Encoding& encoding) {
  const Extra extra = encoding.extra;
  if (extra == Extra::kDeadline || extra == Extra::kRelativeDeadline) Lengths(1);
  String();
  if (encoding.kind == Kind::kHash) String();
  if (extra == Extra::kBinaryScore || extra == Extra::kTrailingDeadline) Bytes(sizeof(uint64_t));
  if (extra == Extra::kTextScore && going()) {
    const uint8_t size = input_.Byte();
    if (size < kNanScore) Bytes(size);
  }
}

void Skipper::ModuleItems() {
  while (going()) {
    switch (static_cast<ModuleItem>(input_.Length())) {
      case ModuleItem::kEnd:
        return;
      case ModuleItem::kSigned:
      case ModuleItem::kUnsigned:
        Lengths(1);
        break;
      case ModuleItem::kFloat:
        Bytes(sizeof(float));
        break;
      case ModuleItem::kDouble:
        Bytes(sizeof(double));
        break;
      case ModuleItem::kString:
        String();
        break;
      default:
        input_.Damaged("a module's item is in no known form");
    }
  }
}

void Skipper::Stream(const Encoding& encoding) {
  StreamUpToGroups(encoding);
  if (!going()) return;
  Repeat(input_.Length(), [&] {
    GroupHead(encoding);
    if (going()) PendingEntries(input_.Length());
    GroupTail(encoding);
  });
  if (!encoding.has_idempotency()) return;
  Lengths(2);  // The limits.
  if (!going()) return;
  Repeat(input_.Length(), [this] {
    String();
    if (going()) RememberedMessages(input_.Length());
  });
  Lengths(2);  // Counts of messages and of duplicates.
}

void Skipper::StreamUpToGroups(const Encoding& encoding) {
  Repeat(input_.Length(), [this] {
    String();
    String();
  });
  Lengths(3);                                      // Length and last id.
  if (encoding.has_stream_counters()) Lengths(5);  // First id, highest deleted id, entries added.
}

void Skipper::GroupHead(const Encoding& encoding) {
  String();
  Lengths(encoding.has_stream_counters() ? 3 : 2);  // Last delivered id, entries read.
}

void Skipper::PendingEntries(uint64_t count) {
  Repeat(count, [this] {
    Bytes(kStreamIdBytes + kTimeBytes);
    Lengths(1);
  });
}

void Skipper::GroupTail(const Encoding& encoding) {
  if (!going()) return;
  Repeat(input_.Length(), [&] {
    String();
    Bytes(encoding.has_consumer_activity() ? 2 * kTimeBytes : kTimeBytes);
    StreamIds();
  });
  if (encoding.has_released_entries()) StreamIds();
}

void Skipper::StreamIds() {
  if (going()) Repeat(input_.Length(), [this] { Bytes(kStreamIdBytes); });
}

void Skipper::RememberedMessages(uint64_t count) {
  Repeat(count, [this] {
    String();
    Lengths(2);
  });
}

void Skipper::Array() {
  const uint64_t count = input_.Length();
  if (input_.Length() != 0) Lengths(1);  // The last index that ARINSERT wrote.
  Repeat(count, [this] {
    input_.Length();
    switch (static_cast<ArrayItem>(input_.Length())) {
      case ArrayItem::kString:
      case ArrayItem::kShortString:
        return String();
      case ArrayItem::kInteger:
      case ArrayItem::kDouble:
        return Bytes(sizeof(uint64_t));
      default:
        input_.Damaged("an array's element is in no known form");
    }
  });
}

}  // namespace keyferry::rdb
