#include "cli/web/site.h"

#include "cli/web/assets.h"
#include "core/base/text.h"

namespace keyferry::web {
namespace {

constexpr std::string_view kJson = "application/json";
constexpr std::string_view kStateMark = "{{state}}";

// The page comes with its first figures. With no `<` in them, nothing can end their element.
std::string Page(Site& site) {
  const size_t mark = kPageHtml.find(kStateMark);
  std::string page(kPageHtml.substr(0, mark));
  for (const char c : site.PageJson()) page += c == '<' ? "\\u003c" : std::string_view(&c, 1);
  return page.append(kPageHtml.substr(mark + kStateMark.size()));
}

Response Verdict(const Status& status) {
  if (status.ok()) return {.body = "ok\n"};
  return {.status = 503, .body = Printable(status.message()) + "\n"};
}

}  // namespace

Response Route(Site& site, std::string_view path) {
  const auto found = [](std::string_view type, std::string_view body) {
    return Response{.type = type, .body = std::string(body)};
  };
  if (path == "/") return found("text/html; charset=utf-8", Page(site));
  if (path == "/page.css") return found("text/css; charset=utf-8", kPageCss);
  if (path == "/page.js") return found("text/javascript; charset=utf-8", kPageJs);
  if (path == "/page.json") return found(kJson, site.PageJson());
  if (path == "/metrics") return found("text/plain; version=0.0.4; charset=utf-8", site.Metrics());
  if (path == "/healthz") return Verdict(site.Health());
  if (path == "/readyz") return Verdict(site.Readiness());
  if (path != "/status") return {.status = 404, .body = "Not Found\n"};
  const Result<std::string> status = site.StatusJson();
  return status.ok() ? found(kJson, *status) : Verdict(status.status());
}

}  // namespace keyferry::web
