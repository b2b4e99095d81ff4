// The part of Rebuild for streams.
#pragma once

#include "core/values/rebuild.h"

namespace keyferry::values {

Status RebuildStream(rdb::Value& value, std::string_view key, resp::Version target,
                     CommandSink& sink);

}  // namespace keyferry::values
