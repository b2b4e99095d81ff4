#include "cli/web/server.h"

#include <http_parser.h>

#include "cli/web/assets.h"
#include "proxy/base/log.h"
#include "proxy/base/text.h"

namespace keyferry::web {
namespace {

constexpr std::string_view kText = "text/plain; charset=utf-8";
constexpr std::string_view kJson = "application/json";
constexpr std::string_view kStateMark = "{{state}}";
constexpr std::string_view kFixedHeaders =
    "Allow: GET, HEAD\r\n"
    "Cache-Control: no-store\r\n"
    "Connection: close\r\n"
    "Content-Security-Policy: default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src data:; base-uri 'none'\r\n"
    "X-Content-Type-Options: nosniff\r\n";
// Closing on unread input resets the connection, which could destroy a refusal on its way.
constexpr Millis kLinger{500};

struct Request {
  std::string url;
  unsigned method = HTTP_GET;
  bool complete = false;
};

struct Response {
  http_status status = HTTP_STATUS_OK;
  std::string_view type = kText;
  std::string body;
};

Response Refusal(http_status status) {
  return {status, kText, fmt::format("{}\n", http_status_str(status))};
}

http_parser_settings ParserSettings() {
  http_parser_settings settings{};
  settings.on_url = [](http_parser* parser, const char* piece, size_t size) {
    static_cast<Request*>(parser->data)->url.append(piece, size);
    return 0;
  };
  settings.on_headers_complete = [](http_parser* parser) {
    auto* request = static_cast<Request*>(parser->data);
    request->method = parser->method;
    request->complete = true;
    return -1;  // Stops the parser: no body is of any use here.
  };
  return settings;
}

http_status ReadRequest(net::Stream& stream, Request& request) {
  static const http_parser_settings kSettings = ParserSettings();
  const SteadyTime end = SteadyNow() + Server::kRequestTimeout;
  http_parser parser;
  http_parser_init(&parser, HTTP_REQUEST);
  parser.data = &request;
  for (size_t allowed = Server::kMaxRequestBytes; allowed > 0;) {
    if (stream.input().empty() && (SteadyNow() >= end || !stream.Fill(Until(end)).ok())) {
      return HTTP_STATUS_REQUEST_TIMEOUT;
    }
    const std::string_view piece = stream.input().substr(0, allowed);
    http_parser_execute(&parser, &kSettings, piece.data(), piece.size());
    stream.Consume(piece.size());
    allowed -= piece.size();
    if (request.complete) return HTTP_STATUS_OK;
    if (parser.http_errno != HPE_OK) return HTTP_STATUS_BAD_REQUEST;
  }
  return HTTP_STATUS_REQUEST_HEADER_FIELDS_TOO_LARGE;
}

std::string_view PathOf(std::string_view url) {
  http_parser_url parts{};
  if (http_parser_parse_url(url.data(), url.size(), 0, &parts) != 0) return "";
  return url.substr(parts.field_data[UF_PATH].off, parts.field_data[UF_PATH].len);
}

// The page comes with its first figures. With no `<` in them, nothing can end their element.
std::string Page(Site& site) {
  const size_t mark = kPageHtml.find(kStateMark);
  std::string page(kPageHtml.substr(0, mark));
  for (const char c : site.PageJson()) page += c == '<' ? "\\u003c" : std::string_view(&c, 1);
  return page.append(kPageHtml.substr(mark + kStateMark.size()));
}

Response Verdict(const Status& status) {
  if (status.ok()) return {.body = "ok\n"};
  return {HTTP_STATUS_SERVICE_UNAVAILABLE, kText, Printable(status.message()) + "\n"};
}

Response Route(Site& site, const Request& request) {
  if (request.method != HTTP_GET && request.method != HTTP_HEAD) {
    return Refusal(HTTP_STATUS_METHOD_NOT_ALLOWED);
  }
  const auto found = [](std::string_view type, std::string_view body) {
    return Response{HTTP_STATUS_OK, type, std::string(body)};
  };
  const std::string_view path = PathOf(request.url);
  if (path == "/") return found("text/html; charset=utf-8", Page(site));
  if (path == "/page.css") return found("text/css; charset=utf-8", kPageCss);
  if (path == "/page.js") return found("text/javascript; charset=utf-8", kPageJs);
  if (path == "/page.json") return found(kJson, site.PageJson());
  if (path == "/metrics") return found("text/plain; version=0.0.4; charset=utf-8", site.Metrics());
  if (path == "/healthz") return Verdict(site.Health());
  if (path == "/readyz") return Verdict(site.Readiness());
  if (path != "/status") return Refusal(HTTP_STATUS_NOT_FOUND);
  const Result<std::string> status = site.StatusJson();
  return status.ok() ? found(kJson, *status) : Verdict(status.status());
}

void Serve(Site& site, net::Stream& stream) {
  Request request;
  const http_status read = ReadRequest(stream, request);
  const Response response = read == HTTP_STATUS_OK ? Route(site, request) : Refusal(read);
  stream.Send(fmt::format("HTTP/1.1 {} {}\r\nContent-Type: {}\r\nContent-Length: {}\r\n{}\r\n{}",
                          static_cast<int>(response.status), http_status_str(response.status),
                          response.type, response.body.size(), kFixedHeaders,
                          request.method == HTTP_HEAD ? "" : response.body));
  if (!stream.Drain(0, Server::kResponseTimeout).ok() || response.status == HTTP_STATUS_OK) return;
  const SteadyTime end = SteadyNow() + kLinger;
  do {
    stream.Consume(stream.input().size());
  } while (SteadyNow() < end && stream.Fill(Until(end)).ok());
}

}  // namespace

Server::Server(std::unique_ptr<net::Listener> listener, Site& site)
    : acceptor_(std::move(listener),
                {.name = "http", .max_connections = kMaxConnections, .evict_oldest = true},
                [&site](net::Stream& stream) { Serve(site, stream); }) {
  log::Info("the page and metrics are at http://{}/", acceptor_.address().ToString());
}

}  // namespace keyferry::web
