#include "migrate/apply/journal/doubts.h"

namespace keyferry::migrate {
namespace {

constexpr size_t kMaxMemoryBytes = 4 << 20;
constexpr uint64_t kCompactAtBytes = 8 << 20;
constexpr uint64_t kUsualEntryBytes = 40;

size_t CostOf(std::string_view key) { return 2 * key.size() + 160; }

}  // namespace

Result<Doubts> Doubts::Load(io::FileSystem& files, const std::string& path) {
  KF_ASSIGN(KeyLog log, KeyLog::Reopen(files, path));
  Doubts doubts(files, std::move(log));
  doubts.spilled_since_ = SteadyNow();
  return doubts;
}

Status Doubts::Add(Db db, std::string_view key, Doubt doubt, SteadyTime since) {
  if (!spilled() && memory_ >= kMaxMemoryBytes) {
    KF_TRY(log_.Flush());
    loaded_ = log_.size();
    spilled_since_ = since;
  }
  const bool in_memory = !spilled() || by_name_.contains(QualifiedName(db, key));
  if (in_memory && !Remember(db, key, doubt, since)) return {};
  log_.Append(db, key, static_cast<uint8_t>(doubt));
  return log_.FlushIfLarge();
}

bool Doubts::Remember(Db db, std::string_view key, Doubt doubt, SteadyTime since) {
  const auto [found, added] = by_name_.try_emplace(QualifiedName(db, key));
  if (added) {
    found->second = queue_.emplace(since, Open{db, std::string(key), doubt, since});
    memory_ += CostOf(key);
  } else if (found->second->second.doubt >= doubt) {
    return false;
  } else if (found->second->second.doubt != Doubt::kDeadline) {
    --of_value_;
  }
  found->second->second.doubt = doubt;
  if (doubt != Doubt::kDeadline) ++of_value_;
  return true;
}

void Doubts::Resolve(Db db, std::string_view key, Doubt repaired) {
  if (by_name_.empty()) return;
  const auto found = by_name_.find(QualifiedName(db, key));
  if (found == by_name_.end() || found->second->second.doubt > repaired) return;
  if (found->second->second.doubt != Doubt::kDeadline) --of_value_;
  memory_ -= CostOf(key);
  queue_.erase(found->second);
  by_name_.erase(found);
}

Status Doubts::Flush() {
  KF_TRY(Refill());
  if (empty()) return log_.size() > 0 ? log_.Clear() : Status();
  return !spilled() && log_.size() > kCompactAtBytes ? Compact() : log_.Flush();
}

Status Doubts::Refill() {
  std::vector<KeyEntry> entries;
  while (spilled() && memory_ < kMaxMemoryBytes / 2) {
    KF_ASSIGN(loaded_, log_.Read(loaded_, entries));
    for (const KeyEntry& entry : entries) {
      const auto doubt = std::min(static_cast<Doubt>(entry.tag), Doubt::kValue);
      Remember(entry.db, entry.key, doubt, *spilled_since_);
    }
    if (loaded_ >= log_.size()) spilled_since_.reset();
  }
  return {};
}

Status Doubts::Compact() {
  KeyLog fresh(*files_, log_.path() + ".new");
  KF_TRY(fresh.Clear());
  for (const auto& [since, open] : queue_)
    fresh.Append(open.db, open.key, static_cast<uint8_t>(open.doubt));
  if (fresh.MoveOver(log_).ok()) return {};
  // The old log serves as well, and needs less free space.
  KF_TRY(fresh.Clear());
  return log_.Flush();
}

Status Doubts::Clear() {
  queue_.clear();
  by_name_.clear();
  memory_ = of_value_ = 0;
  spilled_since_.reset();
  return log_.Clear();
}

std::vector<Doubts::Open> Doubts::Next(size_t most) const {
  std::vector<Open> next;
  for (auto open = queue_.begin(); open != queue_.end() && next.size() < most; ++open) {
    if (open->second.db == queue_.begin()->second.db) next.push_back(open->second);
  }
  return next;
}

std::optional<Doubt> Doubts::Find(Db db, std::string_view key) const {
  if (spilled()) return Doubt::kValue;
  if (by_name_.empty()) return std::nullopt;
  const auto found = by_name_.find(QualifiedName(db, key));
  if (found == by_name_.end()) return std::nullopt;
  return found->second->second.doubt;
}

SteadyTime Doubts::SinceOf(Db db, std::string_view key) const {
  const auto found = by_name_.find(QualifiedName(db, key));
  return found != by_name_.end() ? found->second->second.since
                                 : spilled_since_.value_or(SteadyNow());
}

std::optional<SteadyTime> Doubts::oldest() const {
  if (queue_.empty()) return spilled_since_;
  return std::min(queue_.begin()->first, spilled_since_.value_or(SteadyTime::max()));
}

uint64_t Doubts::count() const {
  return queue_.size() + (spilled() ? 1 + (log_.size() - loaded_) / kUsualEntryBytes : 0);
}

}  // namespace keyferry::migrate
