#include "proxy/aof/lost_file.h"

#include <algorithm>

#include "core/base/log.h"
#include "proxy/aof/writer.h"

namespace keyferry::aof {
namespace {

bool InUse(const Catalog& catalog, Epoch epoch, const std::string& name) {
  const std::lock_guard lock(catalog.mutex);
  if (catalog.Snapshot().epoch != epoch) return false;
  const History* history = catalog.Readable();
  return history == nullptr || std::ranges::count(FileNames(*history), name) > 0;
}

}  // namespace

Status AnnounceLoss(const Catalog& catalog, const std::string& path) {
  if (!catalog.options.on_loss) return {};
  return catalog.options.on_loss(path).In("cannot note the loss of " + path).As(Code::kRetry);
}

Status EndIfDamaged(Catalog& catalog, Epoch epoch, const std::string& name, const Status& outcome) {
  if (!IsDamage(outcome)) return outcome;
  const std::string path = catalog.layout.InAof(name);
  // A file that has left the AOF meanwhile is checked among the retired ones.
  if (InUse(catalog, epoch, name)) {
    KF_TRY(AnnounceLoss(catalog, path));
    if (catalog.writer->End(epoch)) {
      log::Warn("{} is damaged ({}); a full sync will replace the AOF", path, outcome.message());
    }
  }
  return outcome.In(path).As(Code::kGone);
}

}  // namespace keyferry::aof
