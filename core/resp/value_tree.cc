#include "core/resp/value_tree.h"

#include "core/resp/encode.h"
#include "core/resp/frame_scanner.h"

namespace keyferry::resp {
namespace {

bool MarksString(char mark) { return mark == '$' || mark == '=' || mark == '!'; }
bool MarksAggregate(char mark) { return mark == '*' || mark == '~' || mark == '>' || mark == '%'; }

bool TakeValue(std::string_view& bytes, int depth, ValueTree& value) {
  if (bytes.empty() || bytes[0] == '|' || depth > ValueTree::kMaxDepth) return false;
  value.mark = bytes[0];
  if (!MarksString(value.mark) && !MarksAggregate(value.mark)) {
    const size_t end = bytes.find("\r\n", 1);
    if (end == std::string_view::npos) return false;
    value.text = bytes.substr(1, end - 1);
    value.nil = value.mark == '_';
    bytes.remove_prefix(end + 2);
    return true;
  }
  Header header;
  if (ScanHeader(bytes, header) != Scan::kDone) return false;
  bytes.remove_prefix(header.size);
  value.nil = header.length < 0;
  if (value.nil) return true;
  const auto length = static_cast<size_t>(header.length);
  if (MarksString(value.mark)) {
    if (bytes.size() < length + 2) return false;
    value.text = bytes.substr(0, length);
    bytes.remove_prefix(length + 2);
    return true;
  }
  for (size_t i = 0; i < length * (value.mark == '%' ? 2 : 1); ++i) {
    if (!TakeValue(bytes, depth + 1, value.elements.emplace_back())) return false;
  }
  return true;
}

}  // namespace

std::optional<ValueTree> ValueTree::Parse(std::string_view bytes) {
  ValueTree value;
  if (!TakeValue(bytes, 0, value)) return std::nullopt;
  return value;
}

void ValueTree::AppendTo(std::string& out) const {
  if (!MarksString(mark) && !MarksAggregate(mark)) {
    out.append(1, mark).append(text).append("\r\n");
  } else if (nil) {
    AppendHeader(out, mark, -1);
  } else if (MarksString(mark)) {
    AppendHeader(out, mark, std::ssize(text));
    out.append(text).append("\r\n");
  } else {
    AppendHeader(out, mark, std::ssize(elements) / (mark == '%' ? 2 : 1));
    for (const ValueTree& element : elements) element.AppendTo(out);
  }
}

ValueTree* ValueTree::Find(std::string_view name) {
  for (size_t i = 0; i + 1 < elements.size(); i += 2) {
    if (elements[i].text == name) return &elements[i + 1];
  }
  return nullptr;
}

}  // namespace keyferry::resp
