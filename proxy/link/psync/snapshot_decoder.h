// Takes the RDB out of either framing and checks its checksum, without copying it.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "core/base/status.h"
#include "core/base/units.h"
#include "proxy/aof/rdb_head.h"

namespace keyferry::link {

class SnapshotDecoder {
 public:
  struct Step {
    size_t used = 0;       // 0 when more input is needed. The rest must be given again.
    std::string_view rdb;  // The next bytes of the RDB, within the input.
  };

  // kDamaged for a wrong frame or checksum, and kRetry for an error in place of the snapshot.
  Result<Step> Feed(std::string_view input);

  // From the first bytes of the RDB on.
  [[nodiscard]] const aof::RdbHead& head() const { return head_; }
  // Nothing in the framing that ends with a mark.
  [[nodiscard]] std::optional<uint64_t> total_bytes() const { return total_; }

  [[nodiscard]] bool done() const { return done_; }
  [[nodiscard]] uint64_t bytes() const { return bytes_; }
  [[nodiscard]] uint64_t crc() const { return crc_; }

 private:
  Result<Step> TakeFrame(std::string_view input);
  Status TakeHead(std::string_view rdb);
  Status CheckEnd() const;

  std::optional<uint64_t> total_;
  std::string end_mark_;
  aof::RdbHead head_;
  bool has_checksum_ = false;
  bool done_ = false;
  uint64_t bytes_ = 0;
  uint64_t crc_ = 0;
  std::string tail_;
};

}  // namespace keyferry::link
