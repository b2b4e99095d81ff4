#include "core/resp/relative_expiry.h"

#include <algorithm>
#include <limits>

#include "core/base/text.h"
#include "core/resp/encode.h"

namespace keyferry::resp {
namespace {

using Form = RelativeExpiry::Form;

constexpr int64_t kSeconds = 1000;
constexpr int64_t kMillis = 1;
constexpr int64_t kLatest = std::numeric_limits<int64_t>::max();
constexpr size_t kFirstSetOption = 3;
constexpr size_t kFirstRestoreOption = 4;

std::optional<RelativeExpiry> Expiry(Form form, std::string_view amount, int64_t unit) {
  if (amount.starts_with('+')) amount.remove_prefix(1);  // Redis 2 takes what strtoll does.
  const auto number = ParseInt(amount);
  // Only EXPIRE takes a time that has passed. To RESTORE, 0 means no expiry.
  if (!number || (*number <= 0 && form != Form::kExpire)) return std::nullopt;
  return RelativeExpiry{form, Millis(std::clamp(*number, -kLatest / unit, kLatest / unit) * unit)};
}

// The unit of SET's option at `index`, or 0 if it is not a relative expiry.
int64_t SetOptionUnit(Args args, size_t index) {
  if (index + 1 == args.size()) return 0;
  if (EqualsIgnoreCase(args[index], "ex")) return kSeconds;
  return EqualsIgnoreCase(args[index], "px") ? kMillis : 0;
}

std::optional<RelativeExpiry> FindInSet(Args args) {
  std::optional<RelativeExpiry> expiry;  // The last one counts.
  for (size_t i = kFirstSetOption; i < args.size(); ++i) {
    if (const int64_t unit = SetOptionUnit(args, i)) expiry = Expiry(Form::kSet, args[++i], unit);
  }
  return expiry;
}

std::optional<RelativeExpiry> FindInRestore(Args args) {
  const auto is_absolute = [](std::string_view arg) { return EqualsIgnoreCase(arg, "absttl"); };
  if (std::ranges::any_of(args.subspan(kFirstRestoreOption), is_absolute)) return std::nullopt;
  return Expiry(Form::kRestore, args[2], kMillis);
}

void AppendBulks(std::string& out, Args args) {
  for (const std::string_view arg : args) AppendBulk(out, arg);
}

void AppendSet(std::string& out, Args args, std::string_view deadline) {
  const auto for_each_kept = [args](const auto& visit) {
    for (size_t i = 0; i < args.size(); ++i) {
      if (i >= kFirstSetOption && SetOptionUnit(args, i) != 0) {
        ++i;
      } else {
        visit(args[i]);
      }
    }
  };
  int64_t count = 2;
  for_each_kept([&](std::string_view) { ++count; });
  AppendHeader(out, '*', count);
  for_each_kept([&](std::string_view arg) { AppendBulk(out, arg); });
  AppendBulk(out, "PXAT");
  AppendBulk(out, deadline);
}

}  // namespace

std::optional<RelativeExpiry> FindRelativeExpiry(Args args) {
  if (args.size() < 3) return std::nullopt;
  const auto is = [name = args[0]](std::string_view other) {
    return EqualsIgnoreCase(name, other);
  };
  if (is("expire")) return Expiry(Form::kExpire, args[2], kSeconds);
  if (is("pexpire")) return Expiry(Form::kExpire, args[2], kMillis);
  if (args.size() == 3) return std::nullopt;
  if (is("set")) return FindInSet(args);
  if (is("setex") && args.size() == 4) return Expiry(Form::kSetex, args[2], kSeconds);
  if (is("psetex") && args.size() == 4) return Expiry(Form::kSetex, args[2], kMillis);
  if (is("restore") || is("restore-asking")) return FindInRestore(args);
  return std::nullopt;
}

void AppendAbsolute(std::string& out, Args args, RelativeExpiry expiry, WallTime ran_at) {
  const int64_t now = std::max<int64_t>(ToUnixMs(ran_at), 0);
  const Decimal deadline(
      std::max<int64_t>(now + std::min<int64_t>(expiry.ttl.count(), kLatest - now), 1));
  if (expiry.form == Form::kSet) return AppendSet(out, args, deadline);
  if (expiry.form == Form::kSetex) {
    return AppendCommand(out, {"SET", args[1], args[3], "PXAT", deadline});
  }
  const bool restore = expiry.form == Form::kRestore;
  AppendHeader(out, '*', static_cast<int64_t>(args.size()) + (restore ? 1 : 0));
  AppendBulk(out, restore ? args[0] : "PEXPIREAT");
  AppendBulk(out, args[1]);
  AppendBulk(out, deadline);
  AppendBulks(out, args.subspan(3));
  if (restore) AppendBulk(out, "ABSTTL");
}

}  // namespace keyferry::resp
