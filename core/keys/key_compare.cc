#include "core/keys/key_compare.h"

#include "core/keys/held_deadlines.h"
#include "core/values/live_value.h"

namespace keyferry {
namespace {

using Kind = Mismatch::Kind;

values::FieldRule RuleAt(WallTime source_time) {
  return [source_time](Deadline stored) -> std::optional<Deadline> {
    const Deadline real = kFieldBias.Real(stored);
    return real > source_time ? std::optional(real) : std::nullopt;
  };
}

KeyDigest WithoutValue(const KeyState& state) {
  KeyDigest digest{.exists = state.exists};
  if (state.deadline) digest.deadline = kKeyBias.Real(*state.deadline);
  return digest;
}

std::string Describe(std::optional<Deadline> deadline) {
  return deadline ? std::to_string(ToUnixMs(*deadline)) : "none";
}

}  // namespace

Result<KeyDigest> DigestOf(const KeyState& state, WallTime source_time) {
  KeyDigest digest = WithoutValue(state);
  if (!state.exists || !state.has_value()) return digest;
  KF_ASSIGN(const OpenDump dump, OpenDump::Of(state));
  KF_ASSIGN(digest.value, values::FingerprintOf(dump.payload->value(), RuleAt(source_time)));
  return digest;
}

Result<KeyDigest> DigestInPieces(RedisClient& servers, Db db, const std::string& key,
                                 WallTime source_time, const std::function<bool()>& changed) {
  const auto call = [&](resp::Args args) -> Result<Reply> {
    if (changed && changed()) return values::LiveValue::Changed();
    return servers.Call(db, key, args);
  };
  KF_ASSIGN(const auto value,
            values::ReadFingerprint(call, key, servers.version(), RuleAt(source_time)));
  KeyReader reader(servers);
  KF_TRY(reader.Read({db, {key}}, KeyReader::Parts::kDeadline));
  KeyDigest digest = WithoutValue(reader.state(0));
  if (digest.exists && value) digest.value = *value;
  return digest;
}

std::optional<Mismatch> Compare(const KeyDigest& source, const KeyDigest& target,
                                WallTime source_time, Millis tolerance) {
  if (!source.exists) {
    if (!target.exists || (target.deadline && *target.deadline <= source_time)) return std::nullopt;
    return Mismatch{Kind::kExtra, "only on the target"};
  }
  if (!target.exists) return Mismatch{Kind::kMissing, "only on the source"};
  if (source.value.content != target.value.content) {
    return Mismatch{Kind::kValue, "the type or the value differs"};
  }
  if (source.deadline != target.deadline) {
    std::optional<Millis> drift;
    if (source.deadline && target.deadline) drift = *target.deadline - *source.deadline;
    if (!drift || std::chrono::abs(*drift) > tolerance) {
      return Mismatch{Kind::kTtl,
                      fmt::format("deadline {} on the source, {} on the target",
                                  Describe(source.deadline), Describe(target.deadline)),
                      drift};
    }
  }
  if (source.value.field_deadlines != target.value.field_deadlines) {
    return Mismatch{Kind::kTtl, "the deadlines of its fields differ"};
  }
  return std::nullopt;
}

Result<std::optional<Mismatch>> Compare(const KeyState& source, const KeyState& target,
                                        Millis tolerance) {
  const bool same_bytes = !source.dump.empty() && source.dump == target.dump;
  if (same_bytes || !source.exists || !target.exists) {
    return Compare(WithoutValue(source), WithoutValue(target), source.time, tolerance);
  }
  KF_ASSIGN(const KeyDigest ours, DigestOf(source, source.time));
  KF_ASSIGN(const KeyDigest theirs, DigestOf(target, source.time));
  return Compare(ours, theirs, source.time, tolerance);
}

Millis ToleranceFor(const RedisClient& target, Millis asked) {
  return target.proxy() ? std::max<Millis>(asked, std::chrono::seconds(1)) : asked;
}

Result<SizedKeys> SplitBySize(RedisClient& servers, KeyList list) {
  KF_ASSIGN(const auto sizes, EstimateSizes(servers, list));
  SizedKeys portions;
  uint64_t bytes = 0;
  for (size_t i = 0; i < sizes.size(); ++i) {
    if (sizes[i] > SizedKeys::kPortionBytes) {
      portions.large.push_back({std::move(list.keys[i]), sizes[i]});
      continue;
    }
    if (portions.small.empty() || bytes + sizes[i] > SizedKeys::kPortionBytes) {
      portions.small.push_back({list.db});
      bytes = 0;
    }
    portions.small.back().keys.push_back(std::move(list.keys[i]));
    bytes += sizes[i];
  }
  return portions;
}

}  // namespace keyferry
