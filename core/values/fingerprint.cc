#include "core/values/fingerprint.h"

#include "core/values/digester.h"
#include "core/values/live_value.h"

namespace keyferry::values {
namespace {

using MaybeFingerprint = std::optional<Fingerprint>;

// TYPE answers with a module's own name for its values.
rdb::Kind KindNamed(std::string_view name) {
  using enum rdb::Kind;
  for (const rdb::Kind kind : {kString, kList, kSet, kSortedSet, kHash, kStream, kArray}) {
    if (rdb::KindName(kind) == name) return kind;
  }
  return kModule;
}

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
  const Result<Reply> type = live.Call({"TYPE", key});
  KF_TRY(type);
  if (type->text() == "none") return MaybeFingerprint();
  const rdb::Kind kind = KindNamed(type->text());
  if (kind == rdb::Kind::kModule) return ReadDumped(live, key, rule);

  Digester digester(kind, rule);
  KF_TRY(live.Visit(kind, digester));
  // A key that has gone reads as an empty one.
  KF_ASSIGN(const Reply type_after, live.Call({"TYPE", key}));
  if (type_after.text() != type->text()) return LiveValue::Changed();
  return MaybeFingerprint(digester.Finish());
}

}  // namespace keyferry::values
