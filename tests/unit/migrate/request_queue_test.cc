#include "migrate/apply/request_queue.h"

#include <doctest/doctest.h>

#include "core/base/guarded.h"

namespace keyferry::migrate {

namespace {

// Serves requests as a replay does, until it is destroyed.
net::Worker Serving(RequestQueue& queue, const std::function<Status(net::Loop&)>& serve,
                    Guarded<Status>& last) {
  return {"replay", [&queue, serve, &last](net::Loop& loop) {
            const net::Notifier::Subscription on_request(queue.changes(), loop);
            while (loop.WaitUntil([&] { return queue.HasRequest(); }, net::kForever).ok()) {
              const Status served = queue.ServeOne(loop, [&](ShardRequest) { return serve(loop); });
              if (!served.ok()) last.Set(served);
            }
          }};
}

TEST_CASE("a request that is stuck is interrupted when its sender stops, and the next is served") {
  RequestQueue queue;
  net::Loop sender;
  Guarded<Status> last;
  bool stuck = true;
  const net::Worker replay = Serving(
      queue,
      [&](net::Loop& loop) {
        if (!std::exchange(stuck, false)) return loop.Sleep(Millis(0));
        sender.RequestStop();
        return loop.Sleep(net::kForever);
      },
      last);
  CopyFunctionsRequest request;
  CHECK(queue.Ask(sender, net::kForever, &request).Is(Code::kStopped));
  sender.Resume();
  CHECK(queue.Ask(sender, net::kForever, &request).ok());
  CHECK(last.Get().Is(Code::kRetry));
}

TEST_CASE("during a turn, no other request is started") {
  RequestQueue queue;
  net::Loop sender;
  Guarded<Status> last;
  const net::Worker replay = Serving(
      queue, [](net::Loop&) { return Status(); }, last);
  CopyFunctionsRequest request;
  {
    RequestQueue::Turn turn(queue);
    CHECK(turn.Ask(sender, net::kForever, &request).ok());
    CHECK(queue.Ask(sender, Millis(0), &request).Is(Code::kTimeout));
    CHECK(turn.Ask(sender, net::kForever, &request).ok());
  }
  CHECK(queue.Ask(sender, net::kForever, &request).ok());
}

}  // namespace

}  // namespace keyferry::migrate
