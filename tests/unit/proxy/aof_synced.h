// A store that has taken its first snapshot.
#pragma once

#include "tests/unit/support/aof_rig.h"

namespace keyferry::test {

using aof::BaseState;
using Lines = std::vector<std::string>;

inline const std::string kRdb = FakeRdb("the first snapshot");
inline const std::string kIncr = Command({"INCR", "n"});            // 21 bytes.
inline const std::string kExpire = Command({"EXPIRE", "n", "10"});  // 31 bytes.
inline const std::string kFirstFile = "/shard/appendonlydir/appendonly.aof.1.incr.aof";

struct Synced : AofRig {
  void Start() {
    Must(Open());
    Must(FullSync(kRdb));
  }
  void ReceiveIncrs(int count) const {
    for (int i = 0; i < count; ++i) Must(Receive(kIncr));
  }
  void ApplyAll() const { store->SetApplied(At(view().received)); }
  [[nodiscard]] Lines RetiredNames() const {
    Lines names;
    for (const auto& file : Must(store->Retired()))
      names.push_back(io::NameOf(file.path).substr(26));
    return names;
  }
  [[nodiscard]] std::string Served(Offset from) const {
    const auto cursor = Must(store->OpenServed(view().epoch, store->served()->identity.id, from));
    std::string bytes;
    for (std::string_view more; !(more = Must(cursor->Next())).empty();) bytes += more;
    return bytes;
  }
};

}  // namespace keyferry::test
