#include "migrate/replay/skip.h"

#include "proxy/base/log.h"

namespace keyferry::migrate {

Status SkipUnsupported(const config::Options& options, const std::string& what, uint64_t& skipped,
                       SkipLog logged) {
  if (!options.skip_unsupported) {
    return Error(Code::kUnsupported,
                 "{}; use a target that can take it, or leave such things out with "
                 "--skip-unsupported",
                 what);
  }
  if (++skipped <= 100 && logged == SkipLog::kFirstHundred) log::Warn("skipped: {}", what);
  return {};
}

}  // namespace keyferry::migrate
