#include "core/rdb/value.h"

#include "core/base/crc64.h"
#include "core/rdb/decode.h"
#include "core/rdb/skip.h"
#include "core/rdb/string_codec.h"
#include "core/resp/encode.h"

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

Status Value::PassRawOnce(const PieceSink& sink) {
  Status passed;
  input_.Tee([&](std::string_view piece) {
    if (passed.ok()) passed = sink(piece);
  });
  const Status ended = FindEnd(Input::kNoEnd);
  input_.Tee({});
  return ended.ok() ? passed : ended;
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

namespace {

constexpr size_t kVersionBytes = 2;
constexpr size_t kChecksumBytes = 8;
constexpr size_t kFooterBytes = kVersionBytes + kChecksumBytes;

uint64_t BodySize(uint64_t size) { return size - std::min<uint64_t>(size, kFooterBytes); }

}  // namespace

Result<std::unique_ptr<Payload>> Payload::Open(io::ByteSource& source, uint64_t size) {
  return Check(Input(source, size), Input(source, BodySize(size)), size);
}

Result<std::unique_ptr<Payload>> Payload::Open(std::string_view bytes) {
  return Check(Input(bytes), Input(bytes.substr(0, BodySize(bytes.size()))), bytes.size());
}

Result<std::unique_ptr<Payload>> Payload::Check(Input whole, Input body, uint64_t size) {
  if (size <= kPayloadOverheadBytes) {
    return Error(Code::kTruncated, "a DUMP payload of {} bytes is too short", size);
  }
  whole.EnableChecksum();
  whole.Skip(BodySize(size));
  const auto version = static_cast<int>(whole.Fixed(kVersionBytes));
  const uint64_t computed = whole.Checksum();
  const uint64_t stored = whole.Fixed(kChecksumBytes);
  KF_TRY(whole.status());
  // Redis 8.4 and later leave it out of the payloads of a slot migration.
  if (stored != 0 && stored != computed)
    return Error(Code::kDamaged, "a DUMP payload's checksum is wrong");

  const uint8_t type = body.Byte();
  KF_TRY(body.status());
  const Encoding* encoding = FindEncoding(type, version);
  if (encoding == nullptr) return Status(Code::kDamaged, UnknownTypeProblem(type));
  std::unique_ptr<Payload> payload(new Payload(std::move(body)));
  payload->version_ = version;
  payload->value_.Start(*encoding);
  return payload;
}

bool IsPayloadFor(std::string_view payload, int version) {
  if (payload.size() <= kPayloadOverheadBytes) return false;
  const std::string_view footer = payload.substr(BodySize(payload.size()));
  return static_cast<int>(LittleEndian(footer.substr(0, kVersionBytes))) <= version &&
         LittleEndian(footer.substr(kVersionBytes)) != 0;
}

void AppendPayloadBulk(std::string& out, uint8_t type, std::string_view raw, int version) {
  resp::AppendHeader(out, '$', static_cast<int64_t>(raw.size() + kPayloadOverheadBytes));
  const size_t start = out.size();
  out.push_back(static_cast<char>(type));
  out.append(raw);
  AppendLittleEndian(out, version, kVersionBytes);
  AppendLittleEndian(out, Crc64(std::string_view(out).substr(start)), kChecksumBytes);
  out.append("\r\n");
}

Status PassPayload(Value& value, int version, const PieceSink& sink) {
  uint64_t checksum = 0;
  const PieceSink summing = [&](std::string_view piece) {
    checksum = Crc64(piece, checksum);
    return sink(piece);
  };
  KF_TRY(summing(std::string(1, static_cast<char>(value.type()))));
  KF_TRY(value.PassRaw(summing));
  std::string footer;
  AppendLittleEndian(footer, version, kVersionBytes);
  AppendLittleEndian(footer, Crc64(footer, checksum), kChecksumBytes);
  return sink(footer);
}

}  // namespace keyferry::rdb
