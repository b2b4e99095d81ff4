// Owners for libuv handles. For core/net alone.
#pragma once

#include <uv.h>

#include <memory>

#include "core/net/socket.h"

namespace keyferry::net {

// libuv uses a handle's memory until the loop has closed it, so that is when it is freed.
template <typename Handle>
struct HandleCloser {
  void operator()(Handle* owned) const {
    auto* handle = reinterpret_cast<uv_handle_t*>(owned);
    handle->data = nullptr;
    uv_close(handle, [](uv_handle_t* closed) { delete reinterpret_cast<Handle*>(closed); });
  }
};

// Holds an initialised handle, or a struct that begins with one. Callbacks that run after the
// owner has gone find a null `data`.
template <typename Handle>
using Owned = std::unique_ptr<Handle, HandleCloser<Handle>>;

// Not started yet. It must go before the socket is closed.
inline Result<Owned<uv_poll_t>> NewPoll(Loop& loop, const Socket& socket) {
  if (loop.raw() == nullptr) return SocketError(EMFILE);
  auto poll = std::make_unique<uv_poll_t>();
  if (const int error = uv_poll_init(loop.raw(), poll.get(), socket.fd()))
    return SocketError(-error);
  return Owned<uv_poll_t>(poll.release());
}

}  // namespace keyferry::net
