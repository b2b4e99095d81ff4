#include "migrate/run/direct.h"

#include "migrate/expiry/release.h"
#include "migrate/replay/bookmark.h"
#include "migrate/verify/verify.h"
#include "proxy/base/log.h"

namespace keyferry::migrate {

Result<Findings> VerifyAddresses(net::Loop& loop, const config::Options& options,
                                 const VerifyObserver& observer) {
  Shared shared(io::RealFileSystem(), options);
  return RunVerify(loop, shared, nullptr, options.verify, observer);
}

Result<ReleaseCounts> ReleaseTarget(net::Loop& loop, const config::Address& target) {
  KF_ASSIGN(const auto servers, Servers::Connect(loop, {target}, {.role = "target"}));
  if (!WritersOf(servers->AnyMaster()).empty()) {
    log::Warn(
        "a migration is still writing to {}, and can no longer keep keys from expiring early "
        "there; `keyferry cutover` is the way to end one",
        servers->name());
  }
  KF_ASSIGN(const ReleaseCounts counts, ReleaseByScan(*servers, Selection({})));
  KF_TRY(RemoveAllBookkeeping(*servers));
  return counts;
}

}  // namespace keyferry::migrate
