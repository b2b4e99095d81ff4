// Files in memory, on a disk that can fill up and a machine that can crash.
#pragma once

#include <algorithm>
#include <limits>
#include <map>
#include <memory>
#include <mutex>
#include <random>
#include <set>
#include <string>

#include "core/io/file_system.h"

namespace keyferry::test {

// Paths are compared as text. Folders themselves always survive a crash.
class FakeFileSystem final : public io::FileSystem {
 public:
  enum class Crash {
    kKill,       // Only the process ends; what it wrote stays as it is, synced or not.
    kPowerLoss,  // Every write and folder entry that was not synced is forgotten.
    // Each folder keeps or forgets its unsynced entries, and each file keeps some of its unsynced
    // tail, perhaps with zeros after that.
    kTornPowerLoss,
  };

  // The call after `count` more that change something fails, and so does every call after it.
  void CrashAfter(uint64_t count) {
    const std::lock_guard lock(mutex_);
    changes_left_ = count;
  }
  [[nodiscard]] bool crashed() const {
    const std::lock_guard lock(mutex_);
    return crashed_;
  }
  // Brings the machine back. Files that were open must have been closed.
  void Restart(Crash crash, uint32_t seed = 0) {
    const std::lock_guard lock(mutex_);
    crashed_ = false;
    changes_left_ = kUnlimited;
    if (crash == Crash::kKill) return;
    std::mt19937 random(seed);
    const bool torn = crash == Crash::kTornPowerLoss;
    for (const std::string& folder : folders_) {
      if (torn && random() % 2 == 0) KeepEntries(folder);
    }
    entries_.clear();
    for (auto& [path, node] : synced_entries_) {
      std::string bytes = node->synced;
      if (torn && node->bytes.starts_with(bytes)) {
        const size_t unsynced = node->bytes.size() - bytes.size();
        bytes = node->bytes.substr(0, bytes.size() + random() % (unsynced + 1));
        if (random() % 2 == 0) bytes.resize(node->bytes.size());
      }
      node = entries_[path] = std::make_shared<Node>(Node{bytes, bytes});
    }
  }

  // A write beyond it is cut short, and fails with kNoSpace.
  void set_capacity(uint64_t bytes) {
    const std::lock_guard lock(mutex_);
    capacity_ = bytes;
  }
  [[nodiscard]] uint64_t used() const {
    const std::lock_guard lock(mutex_);
    return Used();
  }
  // Of files, not folders.
  [[nodiscard]] uint64_t syncs() const {
    const std::lock_guard lock(mutex_);
    return syncs_;
  }
  void set_syncs_fail(bool fail) {
    const std::lock_guard lock(mutex_);
    syncs_fail_ = fail;
  }

  Result<std::unique_ptr<io::File>> Open(const std::string& path, io::OpenMode mode) override {
    const std::lock_guard lock(mutex_);
    KF_TRY(mode == io::OpenMode::kRead ? Running() : Change());
    if (!entries_.contains(path)) {
      if (mode == io::OpenMode::kRead || !folders_.contains(io::FolderOf(path))) return Gone(path);
      entries_[path] = std::make_shared<Node>(Node{.inode = ++inodes_});
    }
    if (mode == io::OpenMode::kCreate) entries_[path]->bytes.clear();
    return std::unique_ptr<io::File>(std::make_unique<OpenFile>(*this, entries_[path]));
  }

  Status Rename(const std::string& from, const std::string& to) override {
    const std::lock_guard lock(mutex_);
    KF_TRY(Change());
    if (!entries_.contains(from) || !folders_.contains(io::FolderOf(to))) return Gone(from);
    entries_[to] = entries_.extract(from).mapped();
    return {};
  }

  Status Remove(const std::string& path) override {
    const std::lock_guard lock(mutex_);
    KF_TRY(Change());
    entries_.erase(path);
    return {};
  }

  Status MakeDirs(const std::string& path) override {
    const std::lock_guard lock(mutex_);
    KF_TRY(Change());
    for (std::string folder = path; folders_.insert(folder).second;) folder = io::FolderOf(folder);
    return {};
  }

  Status SyncDir(const std::string& path) override {
    const std::lock_guard lock(mutex_);
    KF_TRY(Change());
    KeepEntries(path);
    return {};
  }

  Result<std::vector<io::DirEntry>> List(const std::string& path) override {
    const std::lock_guard lock(mutex_);
    KF_TRY(Running());
    if (!folders_.contains(path)) return Gone(path);
    std::vector<io::DirEntry> listed;
    for (const auto& [file, node] : entries_) {
      if (io::FolderOf(file) != path) continue;
      listed.push_back({io::NameOf(file), node->bytes.size(), false, node->inode, node->writes});
    }
    for (const std::string& folder : folders_) {
      if (folder != path && io::FolderOf(folder) == path) {
        listed.push_back({io::NameOf(folder), 0, true});
      }
    }
    std::ranges::sort(listed, {}, &io::DirEntry::name);
    return listed;
  }

  Result<uint64_t> FreeBytes(const std::string& /*path*/) override {
    const std::lock_guard lock(mutex_);
    return capacity_ - std::min(capacity_, Used());
  }

 private:
  static constexpr uint64_t kUnlimited = std::numeric_limits<uint64_t>::max();

  struct Node {
    std::string bytes;
    std::string synced;
    uint64_t inode = 0;
    int64_t writes = 0;
  };
  using Entries = std::map<std::string, std::shared_ptr<Node>>;

  class OpenFile final : public io::File {
   public:
    OpenFile(FakeFileSystem& disk, std::shared_ptr<Node> node)
        : disk_(disk), node_(std::move(node)) {}

    Result<size_t> ReadAt(uint64_t position, std::span<char> buffer) override {
      const std::lock_guard lock(disk_.mutex_);
      KF_TRY(disk_.Running());
      const std::string& bytes = node_->bytes;
      return position < bytes.size() ? bytes.copy(buffer.data(), buffer.size(), position) : 0;
    }

    Status WriteAt(uint64_t position, std::string_view bytes) override {
      const std::lock_guard lock(disk_.mutex_);
      KF_TRY(disk_.Running());
      Status outcome = disk_.Change();
      ++node_->writes;
      std::string& held = node_->bytes;
      uint64_t end = position + (outcome.ok() ? bytes.size() : bytes.size() / 2);
      const uint64_t free = disk_.capacity_ - std::min(disk_.capacity_, disk_.Used());
      if (end > held.size() && end - held.size() > free) {
        end = std::max(position, held.size() + free);
        outcome = Error(Code::kNoSpace, "No space left on device");
      }
      held.resize(std::max<uint64_t>(held.size(), end));
      bytes.copy(held.data() + position, end - position);
      return outcome;
    }

    Status Truncate(uint64_t size) override {
      const std::lock_guard lock(disk_.mutex_);
      KF_TRY(disk_.Change());
      node_->bytes.resize(size);
      return {};
    }

    Status Sync() override {
      const std::lock_guard lock(disk_.mutex_);
      KF_TRY(disk_.Change());
      if (disk_.syncs_fail_) return Error(Code::kFailed, "Input/output error");
      ++disk_.syncs_;
      node_->synced = node_->bytes;
      return {};
    }

    Result<uint64_t> Size() override {
      const std::lock_guard lock(disk_.mutex_);
      KF_TRY(disk_.Running());
      return node_->bytes.size();
    }

   private:
    FakeFileSystem& disk_;
    std::shared_ptr<Node> node_;
  };

  static Status Gone(const std::string& path) { return Error(Code::kGone, "no {}", path); }
  Status Running() const { return crashed_ ? Error(Code::kFailed, "crashed") : Status(); }
  Status Change() {
    if (changes_left_-- == 0) crashed_ = true;
    return Running();
  }

  [[nodiscard]] uint64_t Used() const {
    uint64_t bytes = 0;
    for (const auto& [path, node] : entries_) bytes += node->bytes.size();
    return bytes;
  }

  void KeepEntries(const std::string& folder) {
    const auto inside = [&](const auto& entry) { return io::FolderOf(entry.first) == folder; };
    std::set<std::shared_ptr<Node>> were_inside;
    for (const auto& entry : synced_entries_) {
      if (inside(entry)) were_inside.insert(entry.second);
    }
    std::erase_if(synced_entries_, inside);
    // A rename is atomic: a file that has left this folder for good is where it went.
    for (const auto& entry : entries_) {
      if (inside(entry) || were_inside.contains(entry.second))
        synced_entries_[entry.first] = entry.second;
    }
  }

  mutable std::mutex mutex_;
  std::set<std::string> folders_;
  Entries entries_;
  Entries synced_entries_;
  uint64_t capacity_ = kUnlimited;
  uint64_t changes_left_ = kUnlimited;
  uint64_t syncs_ = 0;
  uint64_t inodes_ = 0;
  bool crashed_ = false;
  bool syncs_fail_ = false;
};

}  // namespace keyferry::test
