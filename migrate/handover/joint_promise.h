// A sidecar's durable promise to go along with a cutover of several, in joint-cutover.json.
//
// One of them is the decider, and its own record of the cutover is the decision for all. Any other
// that has promised, and does not hear the decision, writes nothing more until it does.
#pragma once

#include <optional>
#include <string>

#include "core/base/guarded.h"
#include "core/io/file_system.h"
#include "migrate/report/status_report.h"

namespace keyferry::migrate {

// What the command that cuts them over tells a sidecar.
struct JointOrder {
  enum class Verdict {
    kAsk,  // Nothing, once no cutover is under way.
    kCommit,
    kAbort,
    kDismiss,  // All have committed, so the process may end.
  };

  std::string id;
  std::string decider;
  Verdict verdict = Verdict::kAsk;
};

// Safe from any thread.
class JointPromise {
 public:
  JointPromise(io::FileSystem& files, const std::string& dir)
      : files_(files), path_(dir + "/joint-cutover.json") {}

  Status Load();
  // But for `made`, which the folder's own record tells.
  [[nodiscard]] std::optional<JointReport> terms() const { return terms_.Get(); }
  Status Make(const JointReport& terms);
  Status Withdraw();

 private:
  io::FileSystem& files_;
  const std::string path_;
  Guarded<std::optional<JointReport>> terms_;
};

}  // namespace keyferry::migrate
