#include "migrate/apply/checkpoint.h"

#include "core/base/crc64.h"
#include "core/base/text.h"

namespace keyferry::migrate {
namespace {

constexpr int kFormat = 1;
constexpr size_t kFields = 9;

}  // namespace

std::string Checkpoint::Encode() const {
  const std::string body = fmt::format("{} {} {} {} {} {} {} {}", kFormat, static_cast<char>(phase),
                                       static_cast<uint64_t>(epoch), base_seq, position,
                                       seen.value(), applied.value(), sent.value());
  return fmt::format("{} {:x}", body, Crc64(body));
}

Result<Checkpoint> Checkpoint::Decode(std::string_view line) {
  const auto fields = Split(line, ' ');
  if (ParseInt(fields[0]) > kFormat) {
    return Error(Code::kFailed,
                 "the checkpoint has format {}; use the newer keyferry that wrote it", fields[0]);
  }
  if (fields.size() != kFields ||
      ParseInt<uint64_t>(fields.back(), 16) != Crc64(line.substr(0, line.rfind(' '))) ||
      (fields[1] != "c" && fields[1] != "l" && fields[1] != "f")) {
    return Error(Code::kDamaged, "the checkpoint {} is damaged", Quote(line));
  }
  const auto count = [&](size_t i) { return ParseInt<uint64_t>(fields[i]).value_or(0); };
  const auto offset = [&](size_t i) { return Offset(ParseInt(fields[i]).value_or(0)); };
  return Checkpoint{static_cast<Phase>(fields[1][0]),
                    static_cast<Epoch>(count(2)),
                    count(3),
                    count(4),
                    offset(5),
                    offset(6),
                    offset(7)};
}

}  // namespace keyferry::migrate
