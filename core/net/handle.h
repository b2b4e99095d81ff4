// Owners for libuv handles. For core/net alone.
#pragma once

#include <uv.h>

#include <memory>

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

}  // namespace keyferry::net
