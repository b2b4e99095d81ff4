#include "migrate/apply/unsupported.h"

#include "core/base/log.h"

namespace keyferry::migrate {

Status SkipUnsupported(bool allowed, const std::string& what, uint64_t& skipped, SkipLog logged) {
  if (!allowed) {
    return Error(Code::kUnsupported,
                 "{}; use a target that can take it, or leave such things out with "
                 "--skip-unsupported",
                 what);
  }
  if (++skipped <= kSkipsNamed && logged == SkipLog::kFirstHundred) log::Warn("skipped: {}", what);
  return {};
}

}  // namespace keyferry::migrate
