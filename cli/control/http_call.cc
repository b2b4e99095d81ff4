#include "cli/control/http_call.h"

#include <openssl/crypto.h>

#include <algorithm>
#include <array>
#include <boost/beast/http/empty_body.hpp>
#include <boost/beast/http/parser.hpp>

#include "cli/control/json.h"
#include "config/address.h"
#include "core/base/text.h"

namespace keyferry::cli::control {
namespace {

namespace http = boost::beast::http;
using Header = http::request<http::empty_body>;

constexpr std::string_view kPathPrefix = "/v1/";
constexpr std::array<std::string_view, 2> kQueries = {"status", "record"};
constexpr std::array<std::string_view, 8> kActions = {"wait",    "verify", "switch", "finish",
                                                      "cutover", "limit",  "resync", "rewrite"};

HttpCall Refused(http::status status, std::string why) {
  return {static_cast<unsigned>(status), std::move(why)};
}

bool HasToken(std::string_view authorization, std::string_view token) {
  constexpr std::string_view kScheme = "Bearer ";
  return authorization.size() == kScheme.size() + token.size() &&
         EqualsIgnoreCase(authorization.substr(0, kScheme.size()), kScheme) &&
         CRYPTO_memcmp(authorization.data() + kScheme.size(), token.data(), token.size()) == 0;
}

bool NamesLoopback(std::string_view host) {
  const config::Parsed<config::HostPort> address = config::ParseListenAddress(host);
  return config::IsLoopback(address.ok() ? address->host : std::string(host));
}

std::optional<HttpCall> RefuseStranger(const Header& header, std::string_view token, bool secured) {
  if (!token.empty() && !HasToken(header[http::field::authorization], token))
    return Refused(http::status::unauthorized, "the control token is missing or wrong");
  // A page in a browser can reach loopback too, also under a name of its own.
  if (header.count(http::field::origin) > 0 ||
      (token.empty() && !secured && !NamesLoopback(header[http::field::host])))
    return Refused(http::status::forbidden,
                   "this port takes no requests from web pages or for other hosts");
  return std::nullopt;
}

}  // namespace

std::optional<HttpCall> ReadHttpCall(std::string_view input, std::string_view token, bool secured) {
  constexpr std::string_view kHeaderEnd = "\r\n\r\n";
  const size_t end = input.substr(0, kMaxHeaderBytes).find(kHeaderEnd);
  if (!input.empty() && (input.front() < 'A' || input.front() > 'Z'))
    return Refused(http::status::bad_request, "this is not HTTP");
  if (end == std::string_view::npos && input.size() < kMaxHeaderBytes) return std::nullopt;
  if (end == std::string_view::npos)
    return Refused(http::status::request_header_fields_too_large,
                   "the header is over the limit of 8 KiB");
  const size_t header_bytes = end + kHeaderEnd.size();
  http::request_parser<http::empty_body> parser;
  parser.header_limit(kMaxHeaderBytes);
  parser.body_limit(UINT64_MAX);
  boost::system::error_code error;
  parser.put(boost::asio::const_buffer(input.data(), header_bytes), error);
  if (error || !parser.is_header_done())
    return Refused(http::status::bad_request, "this is not HTTP");
  const Header& header = parser.get();
  if (auto refusal = RefuseStranger(header, token, secured)) return refusal;

  const std::string_view path = header.target();
  const std::string_view command =
      path.starts_with(kPathPrefix) ? path.substr(kPathPrefix.size()) : "";
  const bool gets = header.method() == http::verb::get;
  if (command == "session" && gets && header[http::field::upgrade] == kSessionProtocol)
    return HttpCall{.status = static_cast<unsigned>(http::status::switching_protocols),
                    .used = header_bytes};
  const bool is_query = std::ranges::count(kQueries, command) > 0;
  if (!is_query && std::ranges::count(kActions, command) == 0)
    return Refused(http::status::not_found, "version 1 of the API has no such path");
  if (header.method() != http::verb::post && !(gets && is_query))
    return Refused(http::status::method_not_allowed, "use POST");
  if (parser.chunked()) return Refused(http::status::length_required, "give a Content-Length");
  const uint64_t body_bytes = parser.content_length().value_or(0);
  if (body_bytes > kMaxBodyBytes)
    return Refused(http::status::payload_too_large, "the body is over the limit of 16 KiB");
  if (input.size() < header_bytes + body_bytes) return std::nullopt;
  Result<Request> request = RequestFromBody(command, input.substr(header_bytes, body_bytes));
  if (!request.ok()) return Refused(http::status::bad_request, request.status().message());
  return HttpCall{HttpStatusOf(Code::kOk), "", header_bytes + body_bytes, std::move(*request)};
}

unsigned HttpStatusOf(Code code) {
  using enum http::status;
  return static_cast<unsigned>(code == Code::kOk        ? ok
                               : code == Code::kUsage   ? bad_request
                               : code == Code::kTimeout ? gateway_timeout
                               : code == Code::kRetry || code == Code::kStopped
                                   ? service_unavailable
                                   : conflict);
}

std::string HttpResponse(unsigned status, std::string_view json) {
  const http::status known = http::int_to_status(status);
  const std::string start = fmt::format("HTTP/1.1 {} {}\r\n", status, http::obsolete_reason(known));
  if (known == http::status::switching_protocols)
    return fmt::format("{}Connection: Upgrade\r\nUpgrade: {}\r\n\r\n", start, kSessionProtocol);
  return fmt::format(
      "{}{}Content-Type: application/json\r\nContent-Length: {}\r\nCache-Control: "
      "no-store\r\nConnection: close\r\n\r\n{}",
      start, known == http::status::unauthorized ? "WWW-Authenticate: Bearer\r\n" : "", json.size(),
      json);
}

}  // namespace keyferry::cli::control
