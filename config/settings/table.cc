#include "config/settings/rows.h"

namespace keyferry::config {
namespace rows {
namespace {

// In the order of the help.
Rows AllRows() {
  Rows all;
  const auto add = [&all](Text group, const Rows& rows) {
    for (const Setting& row : rows) all.emplace_back(row).group = group;
  };
  add(kGeneralGroup, GeneralRows());
  add(kWaitGroup, WaitRows());
  add(kVerifyGroup, VerifyRows());
  add(kCutoverGroup, CutoverRows());
  add(kReplayGroup, ReplayRows());
  add(kSelectionGroup, SelectionRows());
  add(kPaceGroup, PaceRows());
  add(kPortsGroup, PortRows());
  add(kDiskGroup, DiskRows());
  add(kLinkGroup, LinkRows());
  add(kSourceGroup, SourceRows());
  add(kTargetGroup, TargetRows());
  return all;
}

}  // namespace
}  // namespace rows

const std::vector<Setting>& Settings() {
  static const std::vector<Setting> kRows = rows::AllRows();
  return kRows;
}

}  // namespace keyferry::config
