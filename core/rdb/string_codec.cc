#include "core/rdb/string_codec.h"

#include <lzf.h>

#include "core/resp/encode.h"

namespace keyferry::rdb {
namespace {

using Form = StringHeader::Form;

constexpr uint8_t kInt8 = 0xc0;
constexpr uint8_t kInt32 = 0xc2;
constexpr uint8_t kLzf = 0xc3;

constexpr size_t kLzfHistoryBytes = 8 << 10;
constexpr size_t kLzfPieceBytes = 64 << 10;
// Three bytes of LZF repeat at most 264.
constexpr uint64_t kLzfMaxRatio = 88;
constexpr std::string_view kBadLzf = "a compressed string is damaged";

// Appends one literal run or back reference to `out`.
void InflateStep(Input& input, std::string& out) {
  constexpr size_t kLongMatch = 7;
  const size_t control = input.Byte();
  size_t count = control >> 5;
  if (count == 0) {
    out.append(input.Take(control + 1));
    return;
  }
  if (count == kLongMatch) count += input.Byte();
  count += 2;
  const size_t distance = ((control & 0x1f) << 8) + input.Byte() + 1;
  if (distance > out.size()) return input.Damaged(kBadLzf);
  // A match may overlap its own output; what is already there then repeats.
  const size_t from = out.size() - distance;
  while (count > 0) {
    const size_t run = std::min(count, out.size() - from);
    out.append(out, from, run);
    count -= run;
  }
}

// liblzf wants all input and output in memory, so large strings are inflated here.
Status InflateInPieces(Input& input, const StringHeader& header, const PieceSink& sink) {
  const uint64_t start = input.position();
  const auto consumed = [&] { return input.position() - start; };
  std::string out;
  uint64_t left = header.size;
  while (consumed() < header.stored) {
    out.erase(0, out.size() - std::min(out.size(), kLzfHistoryBytes));
    const size_t history = out.size();
    while (input.ok() && consumed() < header.stored && out.size() < kLzfPieceBytes) {
      InflateStep(input, out);
    }
    const std::string_view piece = std::string_view(out).substr(history);
    if (piece.size() > left || consumed() > header.stored) input.Damaged(kBadLzf);
    KF_TRY(input.status());
    left -= piece.size();
    KF_TRY(sink(piece));
  }
  if (left != 0) input.Damaged(kBadLzf);
  return input.status();
}

void Inflate(Input& input, const StringHeader& header, std::string& out) {
  const std::string_view packed = input.Take(header.stored);
  if (!input.ok()) return;
  out.resize(header.size);
  const unsigned size = lzf_decompress(packed.data(), static_cast<unsigned>(packed.size()),
                                       out.data(), static_cast<unsigned>(out.size()));
  if (size != header.size) input.Damaged(kBadLzf);
}

void CopyContent(Input& input, const StringHeader& header, std::string& out) {
  if (header.size > kMaxElementBytes) {
    input.Damaged(fmt::format("an element of {} bytes is over the limit of {}", header.size,
                              kMaxElementBytes));
  } else if (header.form == Form::kNumber) {
    out = resp::Decimal(header.number);
  } else if (header.stored > Input::kWindowBytes) {
    out.clear();
    if (input.Confirm(header.stored)) out.reserve(header.size);
    PassContent(input, header, [&out](std::string_view piece) {
      out.append(piece);
      return Status();
    }).Ignore();  // The input has it.
  } else if (header.form == Form::kCompressed) {
    Inflate(input, header, out);
  } else {
    out = input.Take(header.size);
  }
  if (!input.ok()) out.clear();
}

}  // namespace

StringHeader ReadSpecialHeader(Input& input, uint8_t first) {
  if (first <= kInt32) {
    const size_t width = size_t{1} << (first - kInt8);
    const int64_t number = SignExtend(input.Fixed(width), width * 8);
    const size_t size = std::string_view(resp::Decimal(number)).size();
    return {.form = Form::kNumber, .size = size, .number = number};
  }
  if (first != kLzf) {
    input.Damaged("a string is in no known form");
    return {};
  }
  const uint64_t stored = input.Length();
  const uint64_t size = input.Length();
  if (stored == 0 || size == 0 || size / kLzfMaxRatio > stored) input.Damaged(kBadLzf);
  if (!input.ok()) return {};
  return {.form = Form::kCompressed, .stored = stored, .size = size};
}

std::string_view ViewContent(Input& input, const StringHeader& header, std::string& scratch) {
  if (header.form == Form::kPlain && header.size <= Input::kWindowBytes) {
    return input.Take(header.size);
  }
  CopyContent(input, header, scratch);
  return scratch;
}

Status PassContent(Input& input, const StringHeader& header, const PieceSink& sink) {
  KF_TRY(input.status());
  if (header.form == Form::kNumber) return sink(resp::Decimal(header.number));
  if (header.form == Form::kCompressed) return InflateInPieces(input, header, sink);
  return input.Pass(header.size, sink);
}

std::string_view ReadString(Input& input, std::string& out) {
  CopyContent(input, ReadStringHeader(input), out);
  return out;
}

}  // namespace keyferry::rdb
