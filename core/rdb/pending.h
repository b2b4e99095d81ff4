// Looks into a stream's lists of pending entries, which may be too long to hold, through a second
// window on the input.
#pragma once

#include <optional>
#include <queue>
#include <vector>

#include "core/rdb/encoding.h"
#include "core/rdb/input.h"
#include "core/rdb/visitor.h"

namespace keyferry::rdb {

StreamId ReadRawStreamId(Input& input);
// One that is written as two lengths.
StreamId ReadStreamId(Input& input);

// One group's pending entries by id. The format has their times and counts in the group's list,
// and only their ids under each consumer.
class PendingIndex {
 public:
  explicit PendingIndex(const Input& input) : side_(input.Fork()) {}

  // Reads the list that `input` stands at, and gives its length.
  uint64_t Load(Input& input);
  Result<PendingEntry> Find(StreamId id);

 private:
  struct Sample {
    PendingEntry entry;
    uint64_t next_position;
  };

  Input side_;
  std::vector<Sample> samples_;
  uint64_t end_position_ = 0;
};

// The ids that any group has pending or any producer remembers, in order and once each. Holds a few
// words for each group and producer.
class PendingIds {
 public:
  // `input` stands at the start of the stream, and is not moved.
  PendingIds(const Input& input, const Encoding& encoding);

  // Nothing at the end and after a failure.
  [[nodiscard]] std::optional<StreamId> front() const;
  void Pop();
  const Status& status() const { return side_.status(); }

 private:
  enum class List { kPending, kRemembered };
  struct Head {
    List list;
    StreamId id;
    uint64_t next_position;
    uint64_t left;
    bool operator<(const Head& other) const { return id > other.id; }
  };

  void PushNext(List list, uint64_t left);

  Input side_;
  std::priority_queue<Head> heads_;
};

}  // namespace keyferry::rdb
