// Makes an RDB out of DUMP payloads, in pieces.
#pragma once

#include <optional>
#include <string>

#include "proxy/link/scan/scanned_server.h"

namespace keyferry::scan {

class BaseBuilder {
 public:
  // `version` is the payload's, which has been checked. The first one's becomes the file's.
  void Add(const Dump& dump, int version);
  void Finish();

  [[nodiscard]] size_t pending_bytes() const { return pending_.size(); }
  // The bytes since the last call.
  std::string Take();
  // Of all that has been taken.
  [[nodiscard]] uint64_t crc() const { return crc_; }

 private:
  void Begin(int version);
  void AppendLength(uint64_t length);
  void AppendLittleEndian(uint64_t value);

  bool begun_ = false;
  std::optional<Db> db_;
  std::string pending_;
  uint64_t crc_ = 0;
};

}  // namespace keyferry::scan
