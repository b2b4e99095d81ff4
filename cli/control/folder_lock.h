// The top of the data folder: its lock, its control socket, and how the last run ended.
#pragma once

#include <memory>
#include <string>

#include "core/base/status.h"
#include "core/net/loop.h"
#include "migrate/report/status_report.h"

namespace keyferry::cli {

// The sole right to a data folder. The kernel lifts it however the process ends.
class FolderLock {
 public:
  // Makes the folder if need be, private to its owner. A refusal names the holder.
  static Result<std::unique_ptr<FolderLock>> Take(net::Loop& loop, const std::string& dir);
  static bool IsHeld(const std::string& dir);
  ~FolderLock();
  FolderLock(const FolderLock&) = delete;
  FolderLock& operator=(const FolderLock&) = delete;

 private:
  FolderLock(int fd, int dir_fd) : fd_(fd), dir_fd_(dir_fd) {}

  int fd_;
  int dir_fd_;  // Locked too, since the lock file may be deleted.
};

std::string SocketPath(const std::string& dir);

// Kept only by a run that ended as done or failed. Writers hold the lock.
Status WriteLastReport(const std::string& dir, const migrate::Report& report);
Status RemoveLastReport(const std::string& dir);
// kGone if there is none.
Result<migrate::Report> ReadLastReport(const std::string& dir);

}  // namespace keyferry::cli
