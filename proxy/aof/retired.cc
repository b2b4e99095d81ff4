#include "proxy/aof/retired.h"

#include <algorithm>

#include "core/base/text.h"

namespace keyferry::aof {
namespace {

constexpr std::string_view kReceiptSuffix = ".noted";

}  // namespace

Status RetiredFolder::Take(const std::vector<std::string>& names) {
  KF_ASSIGN(const auto waiting, files_.List(layout_.retired_dir()));
  for (const io::DirEntry& entry : waiting) {
    const auto number = ParseInt<uint64_t>(Split(entry.name, '-')[0]);
    last_number_ = std::max(last_number_, number.value_or(0));
  }
  for (const std::string& name : names) {
    const std::string to = fmt::format("{}/{:010}-{}", layout_.retired_dir(), ++last_number_, name);
    const Status moved = files_.Rename(layout_.InAof(name), to);
    if (!moved.Is(Code::kGone)) KF_TRY(moved);
  }
  // In this order, a power loss can leave a file in both folders but never in neither.
  KF_TRY(files_.SyncDir(layout_.retired_dir()));
  return files_.SyncDir(layout_.aof_dir());
}

Result<std::vector<RetiredFile>> RetiredFolder::List() {
  const auto entries = files_.List(layout_.retired_dir());
  std::vector<RetiredFile> retired;
  if (entries.status().Is(Code::kGone)) return retired;
  KF_TRY(entries);
  for (const io::DirEntry& entry : *entries) {
    const bool is_base = entry.name.ends_with(kBaseSuffix);
    if (is_base || entry.name.ends_with(kIncrSuffix)) {
      retired.push_back({layout_.retired_dir() + "/" + entry.name, is_base});
    }
  }
  return retired;
}

std::string RetiredFolder::FormerName(std::string_view path) {
  if (path.ends_with(kReceiptSuffix)) path.remove_suffix(kReceiptSuffix.size());
  const std::string name = io::NameOf(path);
  return name.substr(name.find('-') + 1);
}

Result<std::string> RetiredFolder::WriteReceipt(const std::string& path) {
  std::string receipt = path + std::string(kReceiptSuffix);
  KF_TRY(files_.Open(receipt, io::OpenMode::kCreate));
  KF_TRY(files_.SyncDir(layout_.retired_dir()));
  return receipt;
}

Result<std::vector<std::string>> RetiredFolder::Receipts() {
  KF_ASSIGN(const auto entries, files_.List(layout_.retired_dir()));
  std::vector<std::string> paths;
  for (const io::DirEntry& entry : entries) {
    if (entry.name.ends_with(kReceiptSuffix))
      paths.push_back(layout_.retired_dir() + "/" + entry.name);
  }
  return paths;
}

}  // namespace keyferry::aof
