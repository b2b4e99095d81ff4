// The base, as the payload of a full sync.
#pragma once

#include <memory>
#include <string>

#include "proxy/base/units.h"
#include "proxy/io/file_system.h"

namespace keyferry::serve {

class BaseCopy {
 public:
  // `db` is selected where the stream leaves the base. An RDB from before Redis 4.0 cannot say
  // which that is, so unless it is 0 a field that does is put in, for a replica that reads it.
  static Result<BaseCopy> Open(std::unique_ptr<io::ByteSource> file, uint64_t size, Db db,
                               bool replica_reads_db);

  // Whether a replica could not tell the database from the bytes that Next gives.
  [[nodiscard]] bool hides_db() const { return hides_db_; }
  [[nodiscard]] uint64_t size() const { return size_ + field_.size(); }
  // Empty at the end. Valid until the next call.
  Result<std::string_view> Next();

 private:
  BaseCopy(std::unique_ptr<io::ByteSource> file, uint64_t size)
      : file_(std::move(file)), size_(size) {}
  Status Amend(bool first, bool last);

  std::unique_ptr<io::ByteSource> file_;
  uint64_t size_;
  uint64_t position_ = 0;
  std::string piece_;
  bool hides_db_ = false;
  std::string field_;
  uint64_t stored_crc_ = 0;
  uint64_t sent_crc_ = 0;
};

}  // namespace keyferry::serve
