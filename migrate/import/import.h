// A path as SOURCE: an RDB, an AOF or a manifest, loaded once. docs/files.md has the rules.
#pragma once

#include <functional>

#include "core/net/loop.h"
#include "migrate/apply/throttle.h"
#include "migrate/report/status_report.h"

namespace keyferry::migrate::import {

using ReportSink = std::function<void(const Report&)>;

// The target is not touched until the whole input has been read and rehearsed. There is no
// resuming, so a stop is a failure. However it ends, no deadline stays held if the target answers.
Status Load(net::Loop& loop, const config::Options& options, Throttle& throttle,
            const ReportSink& publish);

// All that Load checks before it writes, but for the target's own keys.
Status Rehearse(net::Loop& loop, const config::Options& options, const std::string& spool_dir);

}  // namespace keyferry::migrate::import
