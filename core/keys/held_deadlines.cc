#include "core/keys/held_deadlines.h"

#include "core/base/text.h"

namespace keyferry {

Status LooksHeld(const Expiring& what, Deadline real) {
  return Error(Code::kUnsupported,
               "key {} in db {} has the deadline {}, which cannot be told from a held one; if it "
               "comes from another migration's target, run `keyferry release` there, and otherwise "
               "change that deadline, then run the same command",
               Quote(what.key), what.db, ToUnixMs(real));
}

}  // namespace keyferry
