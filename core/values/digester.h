// Folds a value's content into a Fingerprint, whether it comes from RDB bytes or from replies.
#pragma once

#include <memory>
#include <string>

#include "core/values/fingerprint.h"

struct XXH3_state_s;

namespace keyferry::values {

// The fingerprint is a sum of one XXH128 for each fact, so facts may come in any order. Where order
// matters, an element's place is part of its fact.
class Digester : public rdb::Visitor {
 public:
  Digester(rdb::Kind kind, const FieldRule& rule);
  ~Digester() override;
  Digester(const Digester&) = delete;
  Digester& operator=(const Digester&) = delete;

  Status OnStringPiece(std::string_view piece) override;
  Status OnElement(std::string_view element) override;
  Status OnScored(std::string_view member, double score) override;
  Status OnField(std::string_view field, std::string_view value,
                 std::optional<Deadline> deadline) override;
  Status OnNextIndex(uint64_t index) override;
  Status OnIndexed(uint64_t index, std::string_view element) override;
  Status OnVectorShape(const rdb::VectorShape& shape) override;
  Status OnVector(const rdb::Vector& vector) override;
  Status OnEntry(rdb::StreamId id, resp::Args pairs) override;
  Status OnStreamState(const rdb::StreamState& state) override;
  Status OnGroup(const rdb::StreamGroup& group) override;
  Status OnConsumer(std::string_view name) override;
  Status OnPending(const rdb::PendingEntry& pending) override;
  Status OnReleased(const rdb::PendingEntry& pending) override;

  [[nodiscard]] Fingerprint Finish() const;

 private:
  rdb::Kind kind_;
  const FieldRule& rule_;
  Fingerprint sum_;
  XXH3_state_s* pieces_ = nullptr;
  uint64_t place_ = 0;
  std::string group_;
  std::string consumer_;
};

}  // namespace keyferry::values
