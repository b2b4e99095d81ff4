#include "core/values/digester.h"

#include <xxhash.h>

#include <bit>

namespace keyferry::values {
namespace {

using Sum = std::array<uint64_t, 2>;

enum class Topic : uint64_t {
  kKind = 1,
  kBytes,
  kMember,
  kEntry,
  kLastId,
  kGroup,
  kPending,
  kShape
};

// A hash of parts in order, each with its own bounds.
class Fact {
 public:
  explicit Fact(Topic topic) : hash_{static_cast<uint64_t>(topic), 0} {}

  Fact& With(uint64_t first, uint64_t second = 0) {
    const std::array<uint64_t, 4> words = {hash_.low64, hash_.high64, first, second};
    hash_ = XXH3_128bits(words.data(), sizeof(words));
    return *this;
  }
  Fact& With(XXH128_hash_t hash) { return With(hash.low64, hash.high64); }
  Fact& With(std::string_view bytes) { return With(XXH3_128bits(bytes.data(), bytes.size())); }
  Fact& With(rdb::StreamId id) { return With(id.ms, id.sequence); }

  void AddTo(Sum& sum) const {
    sum[0] += hash_.low64;
    sum[1] += hash_.high64;
  }

 private:
  XXH128_hash_t hash_;
};

}  // namespace

Digester::Digester(rdb::Kind kind, const FieldRule& rule) : kind_(kind), rule_(rule) {
  Fact(Topic::kKind).With(rdb::KindName(kind)).AddTo(sum_.content);
  if (kind == rdb::Kind::kString || kind == rdb::Kind::kModule) {
    pieces_ = XXH3_createState();
    XXH3_128bits_reset(pieces_);
  }
}

Digester::~Digester() { XXH3_freeState(pieces_); }

Status Digester::OnStringPiece(std::string_view piece) {
  XXH3_128bits_update(pieces_, piece.data(), piece.size());
  return {};
}

Status Digester::OnElement(std::string_view element) {
  const uint64_t place = kind_ == rdb::Kind::kList ? place_++ : 0;
  Fact(Topic::kMember).With(element).With(place).AddTo(sum_.content);
  return {};
}

Status Digester::OnScored(std::string_view member, double score) {
  const uint64_t bits = score == 0 ? 0 : std::bit_cast<uint64_t>(score);
  Fact(Topic::kMember).With(member).With(bits).AddTo(sum_.content);
  return {};
}

Status Digester::OnField(std::string_view field, std::string_view value,
                         std::optional<Deadline> deadline) {
  if (deadline) {
    if (rule_) deadline = rule_(*deadline);
    if (!deadline) return {};
    const auto ms = static_cast<uint64_t>(ToUnixMs(*deadline));
    Fact(Topic::kMember).With(field).With(ms).AddTo(sum_.field_deadlines);
  }
  Fact(Topic::kMember).With(field).With(value).AddTo(sum_.content);
  return {};
}

Status Digester::OnNextIndex(uint64_t index) {
  Fact(Topic::kShape).With(index).AddTo(sum_.content);
  return {};
}

Status Digester::OnIndexed(uint64_t index, std::string_view element) {
  Fact(Topic::kMember).With(element).With(index).AddTo(sum_.content);
  return {};
}

Status Digester::OnVectorShape(const rdb::VectorShape& shape) {
  Fact(Topic::kShape)
      .With(shape.dimensions, shape.settings)
      .With(shape.projection)
      .AddTo(sum_.content);
  return {};
}

Status Digester::OnVector(const rdb::Vector& vector) {
  Fact(Topic::kMember)
      .With(vector.name)
      .With(vector.attributes)
      .With(vector.components)
      .With(vector.scale)
      .AddTo(sum_.content);
  return {};
}

Status Digester::OnEntry(rdb::StreamId id, resp::Args pairs) {
  Fact fact(Topic::kEntry);
  for (const std::string_view part : pairs) fact.With(part);
  fact.With(id).AddTo(sum_.content);
  return {};
}

Status Digester::OnStreamState(const rdb::StreamState& state) {
  Fact(Topic::kLastId).With(state.last_id).AddTo(sum_.content);
  return {};
}

Status Digester::OnGroup(const rdb::StreamGroup& group) {
  group_ = group.name;
  Fact(Topic::kGroup).With(group_).With(group.last_delivered_id).AddTo(sum_.content);
  return {};
}

Status Digester::OnConsumer(std::string_view name) {
  consumer_ = name;
  return {};
}

Status Digester::OnPending(const rdb::PendingEntry& pending) {
  Fact(Topic::kPending).With(group_).With(consumer_).With(pending.id).AddTo(sum_.content);
  return {};
}

// XPENDING shows these with an empty consumer.
Status Digester::OnReleased(const rdb::PendingEntry& pending) {
  consumer_.clear();
  return OnPending(pending);
}

Fingerprint Digester::Finish() const {
  Fingerprint result = sum_;
  if (pieces_ != nullptr) {
    Fact(Topic::kBytes).With(XXH3_128bits_digest(pieces_)).AddTo(result.content);
  }
  return result;
}

}  // namespace keyferry::values
