#pragma once

#include <atomic>
#include <functional>
#include <string>

#include "proxy/net/loop.h"

namespace keyferry::link {

// A thread whose work can be broken off, in whatever wait it is, and begun again.
class Routine {
 public:
  // `body` returns when its loop is stopped, or when it has nothing to do until a restart.
  Routine(std::string name, std::function<void(net::Loop&)> body)
      : worker_(std::move(name), [this, body = std::move(body)](net::Loop& loop) {
          while (!quit_) {
            body(loop);
            loop.Sleep(net::kForever).Ignore();
            loop.Resume();
          }
        }) {}
  ~Routine() { quit_ = true; }
  Routine(const Routine&) = delete;
  Routine& operator=(const Routine&) = delete;

  // From any thread.
  void Restart() { worker_.loop().RequestStop(); }

 private:
  std::atomic<bool> quit_ = false;
  net::Worker worker_;
};

}  // namespace keyferry::link
