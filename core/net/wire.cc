#include "core/net/wire.h"

#include <array>
#include <cerrno>

namespace keyferry::net {
namespace {

constexpr size_t kWireReadBytes = 64 << 10;

std::span<char> SharedReadBuffer() {
  thread_local std::vector<char> buffer(kWireReadBytes);
  return buffer;
}

bool WouldWait(int error) { return error == EAGAIN || error == EINTR; }

}  // namespace

Result<std::unique_ptr<Wire>> Wire::Open(Loop& loop, std::unique_ptr<Wire> wire) {
  KF_ASSIGN(wire->poll_, NewPoll(loop, wire->socket_));
  wire->poll_->data = wire.get();
  wire->socket_.TuneTcp();
  wire->Watch();
  return wire;
}

Result<std::unique_ptr<Wire>> Wire::Adopt(Loop& loop, Socket socket,
                                          std::unique_ptr<TlsSession> tls, Owner& owner) {
  std::unique_ptr<Wire> wire(new Wire(std::move(socket), std::move(tls), owner));
  wire->established_ = wire->tls_ == nullptr;
  return Open(loop, std::move(wire));
}

Result<std::unique_ptr<Wire>> Wire::Dial(Loop& loop, const Endpoint& endpoint,
                                         std::unique_ptr<TlsSession> tls, Owner& owner) {
  KF_ASSIGN(Socket socket, Socket::Open(endpoint.family()));
  if (connect(socket.fd(), endpoint.get(), endpoint.size) != 0 && errno != EINPROGRESS)
    return SocketError(errno);
  std::unique_ptr<Wire> wire(new Wire(std::move(socket), std::move(tls), owner));
  wire->dialling_ = true;
  return Open(loop, std::move(wire));
}

void Wire::Disown(bool closes_now) {
  disowned_ = broken_ = true;
  if (!closes_now) return;
  poll_.reset();
  socket_ = Socket();
}

void Wire::Watch() {
  const bool reads = !dialling_ && ended_.ok() && (reading_ || !established_);
  const int wanted = (reads ? UV_READABLE : 0) | (dialling_ || !queued_.empty() ? UV_WRITABLE : 0);
  if (!poll_ || std::exchange(watched_, wanted) == wanted) return;
  uv_poll_start(poll_.get(), wanted, [](uv_poll_t* handle, int failure, int events) {
    Wire& wire = *static_cast<Wire*>(handle->data);
    // After an error libuv watches no more, and only a read or a write tells what it was.
    wire.OnReady(failure != 0 ? std::exchange(wire.watched_, 0) : events);
  });
}

void Wire::OnReady(int events) {
  if (disowned_) return poll_.reset();
  if (dialling_) {
    FinishDialling();
  } else {
    if ((events & UV_WRITABLE) != 0) WriteQueued();
    if ((events & UV_READABLE) != 0) Read();
  }
  Watch();
  if (std::exchange(changed_, false) && !disowned_) owner_.OnChange(*this);
}

void Wire::FinishDialling() {
  dialling_ = false;
  changed_ = true;
  if (const Status outcome = socket_.DialOutcome(); !outcome.ok()) return Break(outcome);
  if (tls_ != nullptr) return Decrypt();
  established_ = true;
  Send(std::exchange(early_, {}));
}

void Wire::Read() {
  const std::span<char> buffer = SharedReadBuffer();
  const ssize_t count = recv(socket_.fd(), buffer.data(), buffer.size(), 0);
  if (count < 0 && WouldWait(errno)) return;
  if (count < 0) return Break(SocketError(errno));
  const std::string_view bytes(buffer.data(), static_cast<size_t>(count));
  if (bytes.empty()) {
    ended_ = SocketError(EPIPE);
    changed_ = true;
  } else if (tls_ == nullptr) {
    owner_.OnBytes(*this, bytes);
  } else {
    tls_->Receive(bytes);
    Decrypt();
  }
}

void Wire::Decrypt() {
  const std::span<char> buffer = SharedReadBuffer();
  for (size_t filled = buffer.size(); filled == buffer.size() && !disowned_;) {
    Result<size_t> count = size_t{1};
    for (filled = 0; filled < buffer.size() && count.ok() && *count > 0;) {
      count = tls_->Read(buffer.subspan(filled));
      filled += count.ok() ? *count : 0;
    }
    FlushTls();
    if (!established_ && tls_->established()) {
      established_ = changed_ = true;
      Send(std::exchange(early_, {}));
    }
    if (filled > 0) owner_.OnBytes(*this, {buffer.data(), filled});
    if (count.ok()) continue;
    ended_ = count.status();
    changed_ = true;
    return;
  }
}

void Wire::FlushTls() {
  Write(tls_->output());
  tls_->ClearOutput();
}

void Wire::Send(std::string_view bytes) {
  if (bytes.empty() || broken_ || output_ending_) return;
  if (!established_) {
    early_.append(bytes);
  } else if (tls_ == nullptr) {
    Write(bytes);
  } else {
    broken_ = !tls_->Write(bytes).ok();
    FlushTls();
  }
}

// After a failure reading goes on, since the peer may have said why it hung up.
void Wire::Write(std::string_view bytes) {
  if (bytes.empty() || broken_) return;
  if (queued_.empty()) {
    const ssize_t count = send(socket_.fd(), bytes.data(), bytes.size(), MSG_NOSIGNAL);
    broken_ = count < 0 && !WouldWait(errno);
    bytes.remove_prefix(static_cast<size_t>(std::max<ssize_t>(count, 0)));
    if (broken_ || bytes.empty()) return;
  }
  if (sent_ > queued_.size() / 2) queued_.erase(0, std::exchange(sent_, 0));
  queued_.append(bytes);
  Watch();
}

void Wire::WriteQueued() {
  const ssize_t count =
      send(socket_.fd(), queued_.data() + sent_, queued_.size() - sent_, MSG_NOSIGNAL);
  if (count < 0 && WouldWait(errno)) return;
  broken_ |= count < 0;
  sent_ = broken_ ? queued_.size() : sent_ + static_cast<size_t>(count);
  if (sent_ < queued_.size()) return;
  std::string().swap(queued_);
  sent_ = 0;
  changed_ = true;
  if (output_ending_) shutdown(socket_.fd(), SHUT_WR);
}

void Wire::Break(const Status& why) {
  ended_ = why;
  broken_ = changed_ = true;
  early_.clear();
  queued_.clear();
  sent_ = 0;
}

void Wire::SetReading(bool reading) {
  if (std::exchange(reading_, reading) != reading) Watch();
}

void Wire::EndOutput() {
  if (std::exchange(output_ending_, true) || broken_) return;
  if (tls_ != nullptr) {
    tls_->Close();
    FlushTls();
  }
  if (queued_.empty()) shutdown(socket_.fd(), SHUT_WR);
}

}  // namespace keyferry::net
