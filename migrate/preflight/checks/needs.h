// The commands that a migration, its verify and its cutover send to each side.
#pragma once

#include <string_view>
#include <vector>

#include "config/options.h"
#include "core/resp/info.h"

namespace keyferry::migrate::check {

enum class Side { kSource, kTarget };

struct Need {
  // The gravest to lack comes first.
  enum class When {
    kAlways,
    kWherePresent,  // Always, unless the server lacks the command.
    kSometimes,     // With some data, or for one job or safeguard.
    kOptional,      // Its refusal is worked around.
  };

  // A call with the right number of arguments, where K stands for a key and C for a channel.
  std::string_view call;
  std::string_view grant;  // The ACL rule that allows it.
  When when = When::kSometimes;
  resp::Version since;
};

std::vector<Need> NeedsOf(Side side, resp::Version version, bool cluster, config::Mode mode);

}  // namespace keyferry::migrate::check
