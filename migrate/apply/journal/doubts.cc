#include "migrate/apply/journal/doubts.h"

#include <xxhash.h>

#include <algorithm>

namespace keyferry::migrate {
namespace {

constexpr size_t kMaxMemoryBytes = 4 << 20;
constexpr uint64_t kCompactAtBytes = 8 << 20;
constexpr uint64_t kUsualEntryBytes = 40;

size_t CostOf(std::string_view key) { return 2 * key.size() + 160; }

}  // namespace

std::string_view Describe(Suspicion why) {
  constexpr auto kWords = std::to_array<std::string_view>({
      "it was in doubt before a restart, or among very many",
      "its deadline is an estimate",
      "it may have expired on the target",
      "a command on it cannot be replayed on this target",
      "the target refused a command on it",
      "the target may have missed a command on it",
      "commands build it from a key in doubt",
      "commands build it from a key that is yet to be checked",
      "a replica of the source does not show it",
      "a check has found that it may differ",
  });
  return kWords.at(static_cast<size_t>(why));
}

std::array<size_t, 4> Doubts::Filter::BitsOf(Db db, std::string_view key, Doubt doubt) {
  const uint64_t seed = uint64_t{2} * db + (doubt == Doubt::kDeadline ? 1 : 0);
  const auto [low, high] = XXH3_128bits_withSeed(key.data(), key.size(), seed);
  return {low % kBits, (low >> 32) % kBits, high % kBits, (high >> 32) % kBits};
}

void Doubts::Filter::Add(Db db, std::string_view key, Doubt doubt) {
  for (const size_t bit : BitsOf(db, key, doubt)) bits_[bit] = true;
  any_of_value_ |= doubt != Doubt::kDeadline;
}

std::optional<Doubt> Doubts::Filter::Find(Db db, std::string_view key) const {
  for (const Doubt doubt : {Doubt::kValue, Doubt::kDeadline}) {
    if ((any_of_value_ || doubt == Doubt::kDeadline) &&
        std::ranges::all_of(BitsOf(db, key, doubt), [this](size_t bit) { return bits_[bit]; }))
      return doubt;
  }
  return std::nullopt;
}

Result<Doubts> Doubts::Load(io::FileSystem& files, const std::string& path) {
  KF_ASSIGN(KeyLog log, KeyLog::Reopen(files, path));
  Doubts doubts(files, std::move(log));
  doubts.spilled_since_ = SteadyNow();
  return doubts;
}

Status Doubts::Add(Db db, std::string_view key, Doubt doubt, Suspicion why, SteadyTime since) {
  if (!spilled() && memory_ >= kMaxMemoryBytes) {
    KF_TRY(log_.Flush());
    loaded_ = log_.size();
    spilled_since_ = since;
    on_disk_ = Filter();
  }
  const bool in_memory = !spilled() || by_name_.contains(QualifiedName(db, key));
  if (in_memory && !Remember(db, key, doubt, why, since)) return {};
  if (on_disk_ && !in_memory) on_disk_->Add(db, key, doubt);
  log_.Append(db, key, static_cast<uint8_t>(doubt));
  return log_.FlushIfLarge();
}

bool Doubts::Remember(Db db, std::string_view key, Doubt doubt, Suspicion why, SteadyTime since) {
  const auto [found, added] = by_name_.try_emplace(QualifiedName(db, key));
  if (added) {
    found->second = queue_.emplace(since, Open{db, std::string(key), doubt, why, since});
    memory_ += CostOf(key);
  } else if (found->second->second.doubt >= doubt) {
    return false;
  } else if (found->second->second.doubt != Doubt::kDeadline) {
    --of_value_;
  }
  found->second->second.doubt = doubt;
  found->second->second.why = why;
  if (doubt != Doubt::kDeadline) ++of_value_;
  return true;
}

void Doubts::NoteCause(Db db, std::string_view key, std::string_view cause) {
  const std::string name = QualifiedName(db, key);
  if (key == cause || memory_ >= 2 * kMaxMemoryBytes || !by_name_.contains(name)) return;
  auto& causes = causes_[name];
  if (causes.size() < kMostCauses && causes.emplace(cause).second) memory_ += CostOf(cause);
}

void Doubts::NoteBulk(Db db, std::string_view key, uint64_t bytes) {
  const auto found = by_name_.find(QualifiedName(db, key));
  if (found == by_name_.end()) return;
  const auto before = std::exchange(found->second->second.bulk, bytes);
  bulky_ += before ? 0 : 1;
  bulk_ += bytes - before.value_or(0);
}

void Doubts::Resolve(Db db, std::string_view key, Doubt repaired) {
  if (by_name_.empty()) return;
  const auto found = by_name_.find(QualifiedName(db, key));
  if (found == by_name_.end() || found->second->second.doubt > repaired) return;
  if (found->second->second.doubt != Doubt::kDeadline) --of_value_;
  memory_ -= CostOf(key);
  if (const auto& bytes = found->second->second.bulk) {
    --bulky_;
    bulk_ -= *bytes;
  }
  if (const auto causes = causes_.extract(found->first)) {
    for (const std::string& cause : causes.mapped()) memory_ -= CostOf(cause);
  }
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
      Remember(entry.db, entry.key, doubt, Suspicion::kOfOld, *spilled_since_);
    }
    if (loaded_ >= log_.size()) spilled_since_.reset();
  }
  if (!spilled()) on_disk_.reset();
  return spilled() && !on_disk_ ? FilterTheRest() : Status();
}

Status Doubts::FilterTheRest() {
  Filter filter;
  std::vector<KeyEntry> entries;
  for (uint64_t position = loaded_; position < log_.size();) {
    KF_ASSIGN(position, log_.Read(position, entries));
    for (const KeyEntry& entry : entries)
      filter.Add(entry.db, entry.key, static_cast<Doubt>(entry.tag));
  }
  on_disk_ = std::move(filter);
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
  causes_.clear();
  on_disk_.reset();
  memory_ = of_value_ = bulky_ = bulk_ = 0;
  spilled_since_.reset();
  return log_.Clear();
}

std::vector<Doubts::Open> Doubts::Next(size_t most) const {
  std::vector<Open> next;
  for (auto open = queue_.begin(); open != queue_.end() && next.size() < most; ++open) {
    if (!open->second.bulk && (next.empty() || open->second.db == next[0].db))
      next.push_back(open->second);
  }
  return next;
}

std::set<std::string> Doubts::WithCauses(Db db, const std::string& key) const {
  std::set<std::string> found{key};
  for (std::vector<std::string_view> open{key}; !open.empty();) {
    const auto causes = causes_.find(QualifiedName(db, open.back()));
    open.pop_back();
    if (causes == causes_.end()) continue;
    for (const std::string& cause : causes->second) {
      if (found.size() == kMostTogether) return found;
      if (by_name_.contains(QualifiedName(db, cause)) && found.insert(cause).second)
        open.emplace_back(cause);
    }
  }
  return found;
}

std::vector<std::string> Doubts::Origin(Db db, const std::string& key) const {
  const std::set<std::string> all = WithCauses(db, key);
  std::set<std::string> fewest = all;
  for (auto each = all.begin(); each != all.end() && fewest.size() > 1; ++each) {
    if (auto fewer = WithCauses(db, *each); fewer.size() < fewest.size()) fewest = std::move(fewer);
  }
  return {fewest.begin(), fewest.end()};
}

std::optional<Doubt> Doubts::Find(Db db, std::string_view key) const {
  if (spilled() && !on_disk_) return Doubt::kValue;
  const std::optional<Doubt> on_disk = on_disk_ ? on_disk_->Find(db, key) : std::nullopt;
  if (by_name_.empty()) return on_disk;
  const auto found = by_name_.find(QualifiedName(db, key));
  if (found == by_name_.end()) return on_disk;
  return std::max(found->second->second.doubt, on_disk.value_or(Doubt::kDeadline));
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
