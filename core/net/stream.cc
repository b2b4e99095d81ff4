#include "core/net/stream.h"

#include <optional>

#include "core/base/input_buffer.h"
#include "core/net/handle.h"
#include "core/net/tls.h"

namespace keyferry::net {
namespace {

constexpr size_t kReadAheadBytes = 256 << 10;
constexpr size_t kFirstReadBytes = 4 << 10;
constexpr size_t kKeptOutputBytes = 1 << 20;
constexpr size_t kTlsRecordBytes = 16 << 10;
constexpr size_t kTlsWriteBytes = 128 << 10;

uv_buf_t BufferOf(std::string_view bytes) {
  return {.base = const_cast<char*>(bytes.data()), .len = bytes.size()};
}

// What libuv may still touch after the Stream has gone.
struct Pipe {
  union {
    uv_stream_t stream;
    uv_tcp_t tcp;
    uv_pipe_t local;
  };
  uv_write_t request;
  std::string in_flight;
};

struct SocketState {
  explicit SocketState(Loop& owner) : loop(owner) {}

  void End(const Status& why) {
    // A TLS alert says more than the failed write that came before it.
    if (ended.ok() || (ended.temporary() && !why.temporary())) ended = why;
  }

  void StartReading() {
    if (reading || input_ended) return;
    reading = true;
    uv_read_start(
        &pipe->stream,
        [](uv_handle_t* handle, size_t, uv_buf_t* buffer) {
          auto* state = static_cast<SocketState*>(handle->data);
          const std::span<char> room = state->RoomToRead();
          state->read_into = room.data();
          *buffer = {.base = room.data(), .len = room.size()};
        },
        [](uv_stream_t* stream, ssize_t count, const uv_buf_t*) {
          static_cast<SocketState*>(stream->data)->OnRead(count);
        });
  }

  void StopReading() {
    reading = false;
    uv_read_stop(&pipe->stream);
  }

  void EndInput(const Status& why) {
    End(why);
    input_ended = true;
    StopReading();
  }

  std::span<char> RoomToRead() {
    input.Shrink();
    const bool reading_ahead = input.size() < kReadAheadBytes && !filling_beyond;
    return input.Reserve(reading_ahead ? std::min(read_bytes, kReadAheadBytes - input.size())
                                       : read_bytes);
  }

  void OnRead(ssize_t count) {
    if (count < 0) return EndInput(SocketError(count == UV_EOF ? EPIPE : static_cast<int>(-count)));
    const auto bytes = static_cast<size_t>(count);
    // Control connections never fill a read, and so stay small.
    if (bytes == read_bytes) read_bytes = std::min(read_bytes * 4, kReadAheadBytes);
    if (tls == nullptr) {
      input.Commit(bytes);
    } else {
      // The ciphertext only borrowed the room after the input.
      tls->Receive({read_into, bytes});
      Decrypt();
    }
    // A read may bring nothing yet: with TLS, until the whole record is here.
    const bool awaited = filling_beyond && input.size() <= *filling_beyond;
    if (input.size() >= kReadAheadBytes && !awaited) StopReading();
  }

  void Decrypt() {
    while (true) {
      const std::span<char> room = input.Reserve(kTlsRecordBytes);
      const Result<size_t> count = room.empty() ? SocketError(ENOBUFS) : tls->Read(room);
      if (!count.ok()) EndInput(count.status());
      if (!count.ok() || *count == 0) return FlushTls();
      input.Commit(*count);
    }
  }

  void Encrypt(std::string_view plain) {
    for (size_t at = 0; at < plain.size() && !output_ended; at += kTlsWriteBytes) {
      const Status written = tls->Write(plain.substr(at, kTlsWriteBytes));
      if (!written.ok()) return EndOutput(written);
      FlushTls();
    }
  }

  void FlushTls() {
    if (tls->output().empty()) return;
    Write(tls->output());
    tls->ClearOutput();
  }

  Status Handshake(std::unique_ptr<TlsSession> session, Millis timeout) {
    tls = std::move(session);
    tls->Receive(input.view());
    input.Consume(input.size());
    Decrypt();
    Status waited = loop.WaitUntil([this] { return tls->established() || input_ended; }, timeout);
    if (waited.Is(Code::kTimeout)) {
      return {Code::kRetry, "no answer to the TLS handshake (is this a TLS port?)"};
    }
    if (!waited.ok() || tls->established()) return waited;
    return ended.temporary() ? ended.In("TLS handshake") : ended;
  }

  // Reading goes on: the peer may have said why it hung up.
  void EndOutput(const Status& why) {
    End(why);
    output_ended = true;
    queued.clear();
  }

  void Write(std::string_view bytes) {
    if (output_ended || bytes.empty()) return;
    if (writing) {
      queued.append(bytes);
      return;
    }
    const uv_buf_t buffer = BufferOf(bytes);
    const int taken = uv_try_write(&pipe->stream, &buffer, 1);
    if (taken < 0 && taken != UV_EAGAIN) return EndOutput(SocketError(-taken));
    bytes.remove_prefix(static_cast<size_t>(std::max(taken, 0)));
    if (bytes.empty()) return;
    pipe->in_flight.assign(bytes);
    StartWriting();
  }

  void StartWriting() {
    const uv_buf_t buffer = BufferOf(pipe->in_flight);
    const int error =
        uv_write(&pipe->request, &pipe->stream, &buffer, 1, [](uv_write_t* request, int result) {
          if (auto* state = static_cast<SocketState*>(request->handle->data))
            state->OnWritten(result);
        });
    writing = error == 0;
    if (error != 0) EndOutput(SocketError(-error));
  }

  void OnWritten(int result) {
    writing = false;
    if (result < 0) return EndOutput(SocketError(-result));
    std::string& sent = pipe->in_flight;
    sent.clear();
    if (sent.capacity() > kKeptOutputBytes) sent.shrink_to_fit();
    if (queued.empty()) return;
    sent.swap(queued);
    StartWriting();
  }

  Loop& loop;
  Owned<Pipe> pipe;
  std::unique_ptr<TlsSession> tls;
  config::HostPort peer;
  Status ended;

  InputBuffer input;
  size_t read_bytes = kFirstReadBytes;
  char* read_into = nullptr;
  bool reading = false;
  std::optional<size_t> filling_beyond;  // During Fill, the size that the input is to exceed.
  bool input_ended = false;

  std::string queued;  // Behind the write in flight.
  bool writing = false;
  bool output_ended = false;
};

class SocketStream final : public Stream {
 public:
  explicit SocketStream(Loop& loop) : state_(loop) {}

  // To a peer with OpenSSL 3, an end that TLS has not announced is an error.
  ~SocketStream() override {
    if (state_.tls == nullptr || !state_.ended.ok() || state_.writing) return;
    state_.tls->Close();
    state_.FlushTls();
  }

  Status Open(Socket socket) {
    uv_loop_t* raw = loop().raw();
    if (raw == nullptr) return SocketError(EMFILE);
    state_.peer = socket.peer();
    state_.pipe.reset(new Pipe{});
    Pipe& pipe = *state_.pipe;
    int error = 0;
    if (state_.peer.host.empty()) {
      uv_pipe_init(raw, &pipe.local, 0);
      error = uv_pipe_open(&pipe.local, socket.fd());
    } else {
      socket.TuneTcp();
      uv_tcp_init(raw, &pipe.tcp);
      error = uv_tcp_open(&pipe.tcp, socket.fd());
    }
    if (error != 0) return SocketError(-error);
    socket.Release();
    pipe.stream.data = &state_;
    state_.StartReading();
    return {};
  }

  Status StartTls(std::unique_ptr<TlsSession> tls, Millis timeout) {
    return state_.Handshake(std::move(tls), timeout);
  }

  Status AcceptTls(const config::Tls& settings, Millis timeout) override {
    KF_ASSIGN(auto tls, TlsSession::ForServer(settings));
    return StartTls(std::move(tls), timeout);
  }

  [[nodiscard]] std::string_view input() const override { return state_.input.view(); }

  void Consume(size_t bytes) override {
    state_.input.Consume(bytes);
    if (state_.input.size() < kReadAheadBytes) state_.StartReading();
  }

  Status Fill(Millis timeout) override {
    const size_t before = state_.input.size();
    state_.input.Shrink();
    state_.StartReading();
    state_.filling_beyond = before;
    const Status waited = loop().WaitUntil(
        [this, before] { return state_.input.size() > before || state_.input_ended; }, timeout);
    state_.filling_beyond.reset();
    if (state_.input.size() >= kReadAheadBytes) state_.StopReading();
    KF_TRY(waited);
    return state_.input.size() > before ? Status() : state_.ended;
  }

  void Send(std::string_view bytes) override {
    state_.tls != nullptr ? state_.Encrypt(bytes) : state_.Write(bytes);
  }

  [[nodiscard]] size_t unsent() const override {
    if (state_.output_ended) return 0;
    return uv_stream_get_write_queue_size(&state_.pipe->stream) + state_.queued.size();
  }

  Status Drain(size_t at_most, Millis timeout) override {
    KF_TRY(loop().WaitUntil([this, at_most] { return unsent() <= at_most; }, timeout));
    return state_.output_ended ? state_.ended : Status();
  }

  const Status& state() const override { return state_.ended; }
  Loop& loop() override { return state_.loop; }
  [[nodiscard]] const config::HostPort& peer() const override { return state_.peer; }

 private:
  SocketState state_;
};

}  // namespace

Result<std::unique_ptr<Stream>> Stream::Connect(Loop& loop, const config::Address& address,
                                                Millis timeout) {
  if (loop.network() != nullptr) return loop.network()->Connect(loop, address);
  std::unique_ptr<TlsSession> tls;
  if (address.tls.enabled && address.kind == config::Address::Kind::kTcp) {
    KF_ASSIGN(tls, TlsSession::ForClient(address.tls, address.tcp.host));
  }
  const SteadyTime start = SteadyNow();
  KF_ASSIGN(Socket socket, Dial(loop, address, timeout));
  auto stream = std::make_unique<SocketStream>(loop);
  KF_TRY(stream->Open(std::move(socket)));
  if (tls != nullptr) KF_TRY(stream->StartTls(std::move(tls), timeout - Since(start)));
  return std::unique_ptr<Stream>(std::move(stream));
}

Result<std::unique_ptr<Stream>> Stream::Adopt(Loop& loop, Socket socket) {
  auto stream = std::make_unique<SocketStream>(loop);
  KF_TRY(stream->Open(std::move(socket)));
  return std::unique_ptr<Stream>(std::move(stream));
}

}  // namespace keyferry::net
