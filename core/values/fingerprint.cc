#include "core/values/fingerprint.h"

#include <xxhash.h>

#include <bit>
#include <string>

#include "core/values/live_value.h"

namespace keyferry::values {
namespace {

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

using MaybeFingerprint = std::optional<Fingerprint>;

Result<MaybeFingerprint> ReadDumped(LiveValue& live, std::string_view key, const FieldRule& rule) {
  KF_ASSIGN(const Reply dump, live.Call({"DUMP", key}));
  if (dump.type() == Reply::Type::kNil) return MaybeFingerprint();
  KF_ASSIGN(const auto payload, rdb::Payload::Open(dump.text()));
  KF_ASSIGN(const Fingerprint fingerprint, FingerprintOf(payload->value(), rule));
  return MaybeFingerprint(fingerprint);
}

}  // namespace

Result<Fingerprint> FingerprintOf(rdb::Value& value, const FieldRule& rule) {
  Digester digester(value.kind(), rule);
  // Each server draws a vector set's graph at random, so its bytes differ.
  KF_ASSIGN(const bool vector_set, value.IsVectorSet());
  if (value.kind() == rdb::Kind::kModule && !vector_set) {
    KF_TRY(value.PassRaw([&](std::string_view piece) { return digester.OnStringPiece(piece); }));
  } else {
    KF_TRY(value.Decode(digester));
  }
  return digester.Finish();
}

Result<MaybeFingerprint> ReadFingerprint(const Caller& call, std::string_view key,
                                         resp::Version server, const FieldRule& rule) {
  LiveValue live(call, key, server);
  KF_ASSIGN(const auto kind, live.ReadKind());
  if (!kind) return MaybeFingerprint();
  if (kind == rdb::Kind::kModule) return ReadDumped(live, key, rule);

  Digester digester(*kind, rule);
  KF_TRY(live.Visit(*kind, digester));
  // A key that has gone reads as an empty one.
  KF_ASSIGN(const auto kind_after, live.ReadKind());
  if (kind_after != kind) return LiveValue::Changed();
  return MaybeFingerprint(digester.Finish());
}

}  // namespace keyferry::values
