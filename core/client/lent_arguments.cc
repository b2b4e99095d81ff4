#include "core/client/lent_arguments.h"

#include <functional>

#include "core/base/text.h"
#include "core/resp/encode.h"

namespace keyferry {
namespace {

constexpr size_t kSmallestLoan = 4 << 10;
constexpr size_t kIndexDigits = 8;
constexpr size_t kSliceBytes = 256 << 10;
// No usual batch is as large, so that those are sent without waiting.
constexpr size_t kMostUnsentBytes = 12 << 20;

Status SendInSlices(net::Stream& stream, std::string_view bytes, Millis timeout) {
  for (size_t at = 0; at < bytes.size(); at += kSliceBytes) {
    KF_TRY(stream.Drain(kSliceBytes, timeout));
    stream.Send(bytes.substr(at, kSliceBytes));
  }
  return {};
}

}  // namespace

void LentArguments::Reset(std::string_view owner) {
  owner_ = owner;
  loans_.clear();
  if (lends()) mark_ = fmt::format("{:016x}{:016x}", RandomId(), RandomId());
}

std::string_view LentArguments::Lend(std::string_view argument) {
  const std::less<> before;
  if (argument.size() < kSmallestLoan || before(argument.data(), owner_.data()) ||
      !before(argument.data(), owner_.data() + owner_.size())) {
    return argument;
  }
  loans_.push_back({fmt::format("{}{:0{}}", mark_, loans_.size(), kIndexDigits), argument});
  return loans_.back().stand_in;
}

Status LentArguments::Send(net::Stream& stream, std::string_view commands, Millis timeout) const {
  if (loans_.empty() && commands.size() <= kMostUnsentBytes) {
    stream.Send(commands);
    return {};
  }
  const std::string start = fmt::format("${}\r\n{}", mark_.size() + kIndexDigits, mark_);
  for (size_t at = 0; !loans_.empty() && (at = commands.find(start)) != std::string_view::npos;) {
    const auto index = ParseInt<size_t>(commands.substr(at + start.size(), kIndexDigits));
    const std::string_view argument = loans_.at(index.value_or(loans_.size())).argument;
    std::string header;
    resp::AppendHeader(header, '$', std::ssize(argument));
    for (const std::string_view part : {commands.substr(0, at), std::string_view(header), argument})
      KF_TRY(SendInSlices(stream, part, timeout));
    commands.remove_prefix(at + start.size() + kIndexDigits);
  }
  return SendInSlices(stream, commands, timeout);
}

}  // namespace keyferry
