#include "core/net/tls.h"

#include <openssl/err.h>
#include <openssl/ssl.h>
#include <openssl/x509v3.h>
#include <sys/stat.h>

#include <map>
#include <mutex>

#include "core/base/log.h"
#include "core/base/text.h"
#include "core/net/socket.h"

namespace keyferry::net {
namespace {

using Context = std::shared_ptr<SSL_CTX>;

// The first of this thread's OpenSSL errors, which is the cause of the rest.
std::string TakeReason() {
  const unsigned long error = ERR_get_error();
  ERR_clear_error();
  if (ERR_GET_LIB(error) == ERR_LIB_SYS) {
    const int number = ERR_GET_REASON(error);
    return number == ENOENT ? "no such file" : SocketError(number).message();
  }
  const char* reason = ERR_reason_error_string(error);
  return reason != nullptr ? reason : "unknown error";
}

// Drops the errors that come before the first of the TLS layer, such as those of the cipher that
// found a signature wrong, and gives the reason of that one.
int SkipToTlsReason() {
  while (ERR_peek_error() != ERR_peek_last_error() &&
         ERR_GET_LIB(ERR_peek_error()) != ERR_LIB_SSL) {
    ERR_get_error();
  }
  return ERR_GET_LIB(ERR_peek_error()) == ERR_LIB_SSL ? ERR_GET_REASON(ERR_peek_error()) : 0;
}

Status Unusable(std::string_view what, const std::string& path) {
  return Error(Code::kFailed, "cannot use the TLS {} {}: {}", what, Quote(path), TakeReason());
}

Status LoadIdentity(SSL_CTX* context, const config::Tls& settings) {
  // OpenSSL would ask the terminal for the pass phrase of an encrypted key.
  SSL_CTX_set_default_passwd_cb(context, [](char*, int, int, void*) { return -1; });
  const std::string& key = settings.key_file.empty() ? settings.cert_file : settings.key_file;
  if (SSL_CTX_use_certificate_chain_file(context, settings.cert_file.c_str()) != 1) {
    return Unusable("certificate", settings.cert_file);
  }
  if (SSL_CTX_use_PrivateKey_file(context, key.c_str(), SSL_FILETYPE_PEM) != 1 ||
      SSL_CTX_check_private_key(context) != 1) {
    return Unusable("key", key);
  }
  return {};
}

Result<Context> NewContext(const config::Tls& settings, bool server) {
  const Context context(SSL_CTX_new(TLS_method()), SSL_CTX_free);
  if (context == nullptr) return Error(Code::kFailed, "TLS: {}", TakeReason());
  SSL_CTX* raw = context.get();
  SSL_CTX_set_min_proto_version(raw, TLS1_2_VERSION);
  SSL_CTX_set_options(raw, SSL_OP_NO_RENEGOTIATION | SSL_OP_NO_TICKET);
  SSL_CTX_set_session_cache_mode(raw, SSL_SESS_CACHE_OFF);
  SSL_CTX_set_num_tickets(raw, 0);
  if (server || !settings.cert_file.empty()) KF_TRY(LoadIdentity(raw, settings));
  if (server ? settings.ca_file.empty() : !settings.verify) return context;

  SSL_CTX_set_verify(raw, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, nullptr);
  if (settings.ca_file.empty()) {
    SSL_CTX_set_default_verify_paths(raw);
  } else if (SSL_CTX_load_verify_locations(raw, settings.ca_file.c_str(), nullptr) != 1) {
    return Unusable("CA file", settings.ca_file);
  }
  return context;
}

std::string VersionOf(const std::string& path) {
  struct stat file {};
  stat(path.c_str(), &file);
  return fmt::format("{}:{}:{}.{};", file.st_ino, file.st_size, file.st_mtim.tv_sec,
                     file.st_mtim.tv_nsec);
}

// Loading the system's authorities takes tens of milliseconds, too long for each connection.
Result<Context> SharedContext(const config::Tls& settings, bool server) {
  struct Cached {
    std::string version;
    Context context;
    std::string refused_version;
  };
  using Key = std::tuple<bool, bool, std::string, std::string, std::string>;
  static std::mutex mutex;
  // Never destroyed, since OpenSSL may have cleaned up by then.
  static auto& cache = *new std::map<Key, Cached>;

  const std::string version =
      VersionOf(settings.ca_file) + VersionOf(settings.cert_file) + VersionOf(settings.key_file);
  const std::lock_guard lock(mutex);
  Cached& cached =
      cache[{server, settings.verify, settings.ca_file, settings.cert_file, settings.key_file}];
  if (cached.version == version) return cached.context;
  Result<Context> fresh = NewContext(settings, server);
  if (fresh.ok()) {
    cached = {version, *fresh};
  } else if (cached.context == nullptr) {
    return fresh;
  } else if (std::exchange(cached.refused_version, version) != version) {
    log::Warn("{}; keeping the files as they were before", fresh.status().message());
  }
  return cached.context;
}

}  // namespace

Result<std::unique_ptr<TlsSession>> TlsSession::Create(const config::Tls& settings, bool server) {
  ERR_clear_error();
  KF_ASSIGN(const Context context, SharedContext(settings, server));
  SSL* ssl = SSL_new(context.get());
  if (ssl == nullptr) return Error(Code::kFailed, "TLS: {}", TakeReason());
  SSL_set_bio(ssl, BIO_new(BIO_s_mem()), BIO_new(BIO_s_mem()));
  server ? SSL_set_accept_state(ssl) : SSL_set_connect_state(ssl);
  return std::unique_ptr<TlsSession>(new TlsSession(ssl));
}

Result<std::unique_ptr<TlsSession>> TlsSession::ForClient(const config::Tls& settings,
                                                          const std::string& host) {
  KF_ASSIGN(auto session, Create(settings, false));
  std::string name = settings.server_name.empty() ? host : settings.server_name;
  // The dot that makes a name absolute is for the resolver; neither SNI nor a certificate has it.
  if (name.ends_with('.')) name.pop_back();
  SSL* ssl = session->ssl_;
  // SNI carries names only, never an IP address.
  if (X509_VERIFY_PARAM_set1_ip_asc(SSL_get0_param(ssl), name.c_str()) == 1) return session;
  SSL_set_hostflags(ssl, X509_CHECK_FLAG_NO_PARTIAL_WILDCARDS);
  if (name.empty() || SSL_set1_host(ssl, name.c_str()) != 1 ||
      SSL_set_tlsext_host_name(ssl, name.c_str()) != 1) {
    return Error(Code::kFailed, "{} cannot be a TLS server name", Quote(name));
  }
  return session;
}

Result<std::unique_ptr<TlsSession>> TlsSession::ForServer(const config::Tls& settings) {
  return Create(settings, true);
}

TlsSession::~TlsSession() { SSL_free(ssl_); }

void TlsSession::Receive(std::string_view bytes) {
  BIO_write(SSL_get_rbio(ssl_), bytes.data(), static_cast<int>(bytes.size()));
}

Result<size_t> TlsSession::Read(std::span<char> room) {
  ERR_clear_error();
  size_t count = 0;
  const int result = SSL_read_ex(ssl_, room.data(), room.size(), &count);
  established_ = established_ || SSL_is_init_finished(ssl_) == 1;
  if (result == 1 || SSL_get_error(ssl_, result) == SSL_ERROR_WANT_READ) return count;
  return Failure(result);
}

Status TlsSession::Write(std::string_view plain) {
  ERR_clear_error();
  size_t count = 0;
  const int result = SSL_write_ex(ssl_, plain.data(), plain.size(), &count);
  return result == 1 ? Status() : Failure(result);
}

void TlsSession::Close() {
  if (established_) SSL_shutdown(ssl_);
  ERR_clear_error();
}

Status TlsSession::Failure(int result) const {
  if (SSL_get_error(ssl_, result) == SSL_ERROR_ZERO_RETURN) return SocketError(EPIPE);
  switch (SkipToTlsReason()) {
    case SSL_R_CERTIFICATE_VERIFY_FAILED:
      return Error(Code::kFailed, "the TLS certificate is not trusted: {}",
                   X509_verify_cert_error_string(SSL_get_verify_result(ssl_)));
    case SSL_R_WRONG_VERSION_NUMBER:
      return {Code::kFailed, "the other side does not speak TLS"};
    case SSL_R_TLSV13_ALERT_CERTIFICATE_REQUIRED:
      return {Code::kFailed, "the server wants a TLS client certificate"};
    case SSL_R_SSLV3_ALERT_HANDSHAKE_FAILURE:  // All that TLS 1.2 has for the case above.
      return {Code::kFailed,
              "the TLS handshake was refused: the server wants a client certificate, or has no "
              "cipher in common with us"};
    case SSL_R_TLSV1_ALERT_UNKNOWN_CA:
    case SSL_R_TLSV1_ALERT_DECRYPT_ERROR:
    case SSL_R_SSLV3_ALERT_BAD_CERTIFICATE:
    case SSL_R_SSLV3_ALERT_CERTIFICATE_EXPIRED:
    case SSL_R_SSLV3_ALERT_UNSUPPORTED_CERTIFICATE:
      return Error(Code::kFailed, "our TLS certificate was refused: {}", TakeReason());
    default:
      // Damage to a session that was working is cured by a new one.
      return Error(established_ ? Code::kRetry : Code::kFailed, "TLS: {}", TakeReason());
  }
}

std::string_view TlsSession::output() const {
  char* bytes = nullptr;
  const long size = BIO_get_mem_data(SSL_get_wbio(ssl_), &bytes);
  return {bytes, static_cast<size_t>(size)};
}

void TlsSession::ClearOutput() { (void)BIO_reset(SSL_get_wbio(ssl_)); }

}  // namespace keyferry::net
