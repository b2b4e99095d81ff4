// Whether the applications would work on the other deployment as they do on this one.
#pragma once

#include "core/client/redis_client.h"
#include "migrate/report/finding.h"

namespace keyferry::migrate::check {

// A problem refuses a switch. What a server will not tell becomes a note.
Status CompareForApplications(RedisClient& from, RedisClient& to, FindingList& findings);

}  // namespace keyferry::migrate::check
