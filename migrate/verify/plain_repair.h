// Copies single keys from a source to the target, where no migration is running.
#pragma once

#include <optional>

#include "migrate/keys/abilities.h"
#include "migrate/verify/sides.h"

namespace keyferry::migrate {

class PlainRepair {
 public:
  PlainRepair(Sides& sides, io::FileSystem& files) : sides_(sides), files_(files) {}

  // Deletes the key if the source has none.
  Status Copy(size_t source, Db db, const std::string& key);

 private:
  Sides& sides_;
  io::FileSystem& files_;
  std::optional<Abilities> abilities_;
};

// For large replies where there is no data folder: $TMPDIR, or /tmp.
std::string TemporaryDir();

}  // namespace keyferry::migrate
