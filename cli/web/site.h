// What the HTTP port shows at each path.
#pragma once

#include <string>
#include <string_view>

#include "core/base/status.h"

namespace keyferry::web {

// Called on the server's one thread, so a call that waits holds up every other request.
class Site {
 public:
  virtual ~Site() = default;
  virtual Result<std::string> StatusJson() = 0;
  virtual std::string Metrics() = 0;
  virtual Status Health() = 0;
  virtual Status Readiness() = 0;
  // All that the page draws, as JSON.
  virtual std::string PageJson() = 0;
};

struct Response {
  unsigned status = 200;
  std::string_view type = "text/plain; charset=utf-8";
  std::string body;
};

// The answer to a GET of `path`.
Response Route(Site& site, std::string_view path);

}  // namespace keyferry::web
