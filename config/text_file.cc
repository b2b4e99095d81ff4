#include "config/text_file.h"

#include <fmt/core.h>
#include <iconv.h>

#include <array>
#include <cerrno>
#include <cstdio>
#include <cstring>
#include <memory>
#include <optional>

namespace keyferry::config {
namespace {

using namespace std::string_view_literals;

constexpr std::string_view kUtf8Mark = "\xef\xbb\xbf";

// The encodings in which ASCII has zero bytes. UTF-32LE starts as UTF-16LE does, so it goes first.
struct WideEncoding {
  const char* name;
  std::string_view mark;
  std::string_view ascii;  // The shape of an ASCII character: 'x' is its byte.
};

constexpr std::array<WideEncoding, 4> kWideEncodings = {
    {{"UTF-32LE", "\xff\xfe\0\0"sv, "x\0\0\0"sv},
     {"UTF-32BE", "\0\0\xfe\xff"sv, "\0\0\0x"sv},
     {"UTF-16LE", "\xff\xfe", "x\0"sv},
     {"UTF-16BE", "\xfe\xff", "\0x"sv}}};

const char* DetectWideEncoding(std::string_view bytes) {
  std::string shape(bytes.substr(0, 4));
  for (char& c : shape) c = c == '\0' ? c : 'x';
  for (const WideEncoding& encoding : kWideEncodings) {
    if (bytes.starts_with(encoding.mark) || shape.starts_with(encoding.ascii)) return encoding.name;
  }
  return nullptr;
}

std::optional<std::string> Convert(std::string_view bytes, const char* from, const char* to) {
  iconv_t converter = iconv_open(to, from);
  if (reinterpret_cast<intptr_t>(converter) == -1) return std::nullopt;
  std::string input(bytes);
  std::string output(bytes.size() * 3, '\0');
  char* in = input.data();
  char* out = output.data();
  size_t in_left = input.size();
  size_t out_left = output.size();
  iconv(converter, &in, &in_left, &out, &out_left);
  iconv_close(converter);
  if (in_left != 0) return std::nullopt;
  output.resize(output.size() - out_left);
  return output;
}

// Files joined with cat have a mark at the start of each part.
std::string NormalizeLines(std::string_view text) {
  std::string lines;
  while (!text.empty()) {
    while (text.starts_with(kUtf8Mark)) text.remove_prefix(kUtf8Mark.size());
    const size_t end = text.find_first_of("\r\n");
    lines += text.substr(0, end);
    if (end == std::string_view::npos) break;
    lines += '\n';
    text.remove_prefix(end + (text.substr(end).starts_with("\r\n") ? 2 : 1));
  }
  return lines;
}

struct FileCloser {
  void operator()(std::FILE* file) const { std::fclose(file); }
};

}  // namespace

Parsed<std::string> DecodeText(std::string_view bytes) {
  std::optional<std::string> text(bytes);
  if (const char* encoding = DetectWideEncoding(bytes)) {
    text = Convert(bytes, encoding, "UTF-8");
    if (!text) return Problem{fmt::format("starts as {} but is not; save it as UTF-8", encoding)};
  }
  if (text->find('\0') != std::string::npos) return Problem{"holds zero bytes, so it is not text"};
  return NormalizeLines(*text);
}

Parsed<std::string> ReadTextFile(const std::string& path) {
  const std::unique_ptr<std::FILE, FileCloser> file(std::fopen(path.c_str(), "rbe"));
  if (!file) return Problem{std::strerror(errno)}.In(path);
  std::string bytes(kMaxTextFileBytes + 1, '\0');
  bytes.resize(std::fread(bytes.data(), 1, bytes.size(), file.get()));
  if (std::ferror(file.get()) != 0) return Problem{std::strerror(errno)}.In(path);
  if (bytes.size() > kMaxTextFileBytes) return Problem{"larger than the limit of 1 MiB"}.In(path);
  Parsed<std::string> text = DecodeText(bytes);
  if (!text.ok()) return text.problem().In(path);
  return text;
}

bool IsUtf8(std::string_view text) { return Convert(text, "UTF-8", "UTF-16LE").has_value(); }

std::string FromLegacyIfNeeded(std::string_view text) {
  if (IsUtf8(text)) return std::string(text);
  const std::optional<std::string> converted = Convert(text, "WINDOWS-1252", "UTF-8");
  return converted ? *converted : Convert(text, "ISO-8859-1", "UTF-8").value_or(std::string(text));
}

}  // namespace keyferry::config
