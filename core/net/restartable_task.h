#pragma once

#include <atomic>
#include <functional>
#include <string>

#include "core/net/loop.h"

namespace keyferry::net {

// A thread whose work can be broken off, in whatever wait it is, and begun again.
class RestartableTask {
 public:
  // `body` returns when its loop is stopped, or when it has nothing to do until a restart.
  RestartableTask(std::string name, std::function<void(Loop&)> body,
                  Worker::Weight weight = Worker::Weight::kHeavy)
      : worker_(
            std::move(name),
            [this, body = std::move(body)](Loop& loop) {
              while (!quit_) {
                body(loop);
                loop.Sleep(net::kForever).Ignore();
                loop.Resume();
              }
            },
            nullptr, weight) {}
  ~RestartableTask() { quit_ = true; }
  RestartableTask(const RestartableTask&) = delete;
  RestartableTask& operator=(const RestartableTask&) = delete;

  // From any thread.
  void Restart() { worker_.loop().RequestStop(); }

 private:
  std::atomic<bool> quit_ = false;
  Worker worker_;
};

}  // namespace keyferry::net
