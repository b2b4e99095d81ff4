#include "cli/web/http_server.h"

#include <fcntl.h>
#include <pthread.h>

#include <boost/asio/io_context.hpp>
#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/beast/core/flat_buffer.hpp>
#include <boost/beast/http/empty_body.hpp>
#include <boost/beast/http/parser.hpp>
#include <boost/beast/http/string_body.hpp>
#include <boost/beast/http/write.hpp>
#include <limits>
#include <list>
#include <thread>

#include "core/base/log.h"

namespace keyferry::web {
namespace {

namespace asio = boost::asio;
namespace http = boost::beast::http;
using asio::ip::tcp;
using boost::system::error_code;

constexpr std::string_view kContentPolicy =
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "img-src data:; base-uri 'none'";
// Closing on unread input resets the connection, which could destroy an answer on its way.
constexpr Millis kLinger{500};
constexpr Millis kPauseAfterError{200};

Response Refusal(http::status status) {
  return {.status = static_cast<unsigned>(status),
          .body = std::string(http::obsolete_reason(status)) + "\n"};
}

// A client that takes us for a proxy puts the scheme and host before the path.
std::string_view PathOf(std::string_view target) {
  target = target.substr(0, target.find_first_of("?#"));
  if (target.starts_with('/')) return target;
  const size_t scheme_end = target.find("://");
  if (scheme_end == std::string_view::npos) return "";
  return target.substr(std::min(target.find('/', scheme_end + 3), target.size()));
}

// Lives for as long as a read or a write is pending.
class Connection : public std::enable_shared_from_this<Connection> {
 public:
  Connection(tcp::socket socket, Site& site)
      : socket_(std::move(socket)), timer_(socket_.get_executor()), site_(site) {
    parser_.header_limit(HttpServer::kMaxRequestBytes);
    // No body is read, so its announced length is no reason to refuse.
    parser_.body_limit(std::numeric_limits<uint64_t>::max());
  }

  void Start() {
    SetDeadline(HttpServer::kRequestTimeout);
    Read();
  }

  void Close() {
    error_code ignored;
    socket_.close(ignored);
  }

 private:
  // Beast's own stream closes at its deadline, which would leave no way to answer 408.
  void SetDeadline(Millis timeout) {
    timer_.expires_after(timeout);
    timer_.async_wait([weak = weak_from_this()](error_code) {
      const auto self = weak.lock();
      if (!self || self->timer_.expiry() > std::chrono::steady_clock::now()) return;
      if (self->answered_) return self->Close();
      self->Answer(Refusal(http::status::request_timeout));
    });
  }

  // The bytes are counted here because the parser's limit forgets the lines that it has taken.
  // What follows the request's header is read and dropped.
  void Read() {
    if (answered_) input_.clear();
    const size_t room = HttpServer::kMaxRequestBytes - (answered_ ? 0 : received_);
    socket_.async_read_some(
        input_.prepare(room),
        [self = shared_from_this()](error_code error, size_t size) { self->OnRead(error, size); });
  }

  void OnRead(error_code error, size_t size) {
    if (!answered_ && error) Answer(Refusal(http::status::request_timeout));
    if (error) return;
    if (!answered_) Parse(size);
    Read();
  }

  void Parse(size_t size) {
    received_ += size;
    input_.commit(size);
    error_code error;
    input_.consume(parser_.put(input_.data(), error));
    if (!error && parser_.is_header_done()) return Answer(Dispatch());
    if (error && error != http::error::need_more && error != http::error::header_limit) {
      return Answer(Refusal(http::status::bad_request));
    }
    if (received_ >= HttpServer::kMaxRequestBytes) {
      Answer(Refusal(http::status::request_header_fields_too_large));
    }
  }

  Response Dispatch() {
    const auto& request = parser_.get();
    if (request.method() != http::verb::get && request.method() != http::verb::head) {
      return Refusal(http::status::method_not_allowed);
    }
    return Route(site_, PathOf(request.target()));
  }

  void Answer(Response response) {
    answered_ = true;
    reply_.result(response.status);
    reply_.set(http::field::content_type, response.type);
    reply_.content_length(response.body.size());
    reply_.set(http::field::allow, "GET, HEAD");
    reply_.set(http::field::cache_control, "no-store");
    reply_.set(http::field::connection, "close");
    reply_.set("Content-Security-Policy", kContentPolicy);
    reply_.set("X-Content-Type-Options", "nosniff");
    if (parser_.get().method() != http::verb::head) reply_.body() = std::move(response.body);
    SetDeadline(HttpServer::kResponseTimeout);
    http::async_write(socket_, reply_, [self = shared_from_this()](error_code error, size_t) {
      self->socket_.shutdown(tcp::socket::shutdown_send, error);
      self->SetDeadline(kLinger);
    });
  }

  tcp::socket socket_;
  asio::steady_timer timer_;
  Site& site_;
  boost::beast::flat_buffer input_;
  size_t received_ = 0;
  http::request_parser<http::empty_body> parser_;
  bool answered_ = false;
  http::response<http::string_body> reply_;
};

}  // namespace

class HttpServer::Service {
 public:
  // Throws if the process is out of file descriptors or threads.
  Service(net::Socket socket, Site& site) : site_(site) {
    const bool on_ipv6 = socket.local().host.find(':') != std::string::npos;
    acceptor_.assign(on_ipv6 ? tcp::v6() : tcp::v4(), socket.fd());
    socket.Release();
    Accept();
    thread_ = std::thread([this] {
      pthread_setname_np(pthread_self(), "http");
      context_.run();
    });
  }

  ~Service() {
    context_.stop();
    thread_.join();
  }

 private:
  void Accept() {
    acceptor_.async_accept([this](error_code error, tcp::socket socket) {
      if (!error) {
        Admit(std::move(socket));
        return Accept();
      }
      // With no file descriptor left, another try would fail at once.
      pause_.expires_after(kPauseAfterError);
      pause_.async_wait([this](error_code) { Accept(); });
    });
  }

  void Admit(tcp::socket socket) {
    fcntl(socket.native_handle(), F_SETFD, FD_CLOEXEC);  // Asio leaves it to be inherited.
    connections_.remove_if([](const auto& connection) { return connection.expired(); });
    if (connections_.size() >= kMaxConnections) {
      connections_.front().lock()->Close();
      connections_.pop_front();
    }
    const auto connection = std::make_shared<Connection>(std::move(socket), site_);
    connections_.push_back(connection);
    connection->Start();
  }

  Site& site_;
  asio::io_context context_{1};
  tcp::acceptor acceptor_{context_};
  asio::steady_timer pause_{context_};
  std::list<std::weak_ptr<Connection>> connections_;  // The oldest first.
  std::thread thread_;
};

HttpServer::HttpServer(std::unique_ptr<net::Listener> listener, Site& site) {
  const std::string address = listener->address().ToString();
  try {
    service_ = std::make_unique<Service>(listener->TakeSocket(), site);
    log::Info("the page and metrics are at http://{}/", address);
  } catch (const std::runtime_error& error) {
    log::Warn("cannot serve the page and metrics at {}: {}", address, error.what());
  }
}

HttpServer::~HttpServer() = default;

}  // namespace keyferry::web
