#include "migrate/keys/placer.h"

#include "proxy/base/text.h"

namespace keyferry::migrate {

Status LooksHeld(const Expiring& what, Deadline real) {
  return Error(Code::kUnsupported,
               "key {} in db {} has the deadline {}, which cannot be told from a held one; if it "
               "comes from another migration's target, run `keyferry release` there, and otherwise "
               "change that deadline, then run the same command",
               Quote(what.key), what.db, ToUnixMs(real));
}

}  // namespace keyferry::migrate
