#include "core/rdb/value.h"

#include "core/rdb/decode.h"
#include "core/rdb/skip.h"
#include "core/rdb/string_codec.h"

namespace keyferry::rdb {

using MaybeBytes = std::optional<std::string_view>;

void Value::Start(const Encoding& encoding) {
  encoding_ = &encoding;
  start_ = input_.position();
  end_.reset();
  input_.Mark();
  if (scratch_.capacity() > Input::kWindowBytes) std::string().swap(scratch_);
}

Status Value::FindEnd(uint64_t limit) {
  if (end_) return {};
  input_.Seek(start_);
  Skipper skipper(input_, start_ + std::min(limit, Input::kNoEnd - start_));
  skipper.Value(*encoding_);
  if (input_.ok() && !skipper.gave_up()) end_ = input_.position();
  return input_.status();
}

Status Value::Finish() {
  if (!end_) return FindEnd(Input::kNoEnd);
  input_.Seek(*end_);
  return input_.status();
}

Result<MaybeBytes> Value::Raw(size_t limit) {
  KF_TRY(FindEnd(limit));
  if (!end_ || *end_ - start_ > limit) return MaybeBytes();
  input_.Seek(start_);
  const std::string_view raw = input_.Take(*end_ - start_);
  KF_TRY(input_.status());
  return MaybeBytes(raw);
}

Result<MaybeBytes> Value::String(size_t limit) {
  if (kind() != Kind::kString) return Error(Code::kFailed, "a {} is no string", KindName(kind()));
  input_.Seek(start_);
  const StringHeader header = ReadStringHeader(input_);
  KF_TRY(input_.status());
  if (header.size > std::min<uint64_t>(limit, kMaxElementBytes)) return MaybeBytes();
  const std::string_view content = ViewContent(input_, header, scratch_);
  KF_TRY(input_.status());
  end_ = input_.position();
  return MaybeBytes(content);
}

Result<uint64_t> Value::RawSize() {
  KF_TRY(FindEnd(Input::kNoEnd));
  return *end_ - start_;
}

Status Value::PassRaw(const PieceSink& sink) {
  KF_ASSIGN(const uint64_t size, RawSize());
  input_.Seek(start_);
  return input_.Pass(size, sink);
}

Status Value::Decode(Visitor& visitor) {
  input_.Seek(start_);
  KF_TRY(DecodeValue(input_, *encoding_, visitor));
  end_ = input_.position();
  return {};
}

Result<std::string> Value::Module() {
  if (kind() != Kind::kModule) return Error(Code::kFailed, "a {} has no module", KindName(kind()));
  input_.Seek(start_);
  const uint64_t module_id = input_.Length();
  KF_TRY(input_.status());
  return ModuleName(module_id);
}

Result<bool> Value::IsVectorSet() {
  if (kind() != Kind::kModule) return false;
  input_.Seek(start_);
  const uint64_t module_id = input_.Length();
  KF_TRY(input_.status());
  return module_id == kVectorSetModuleId;
}

}  // namespace keyferry::rdb
