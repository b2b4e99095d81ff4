#include "migrate/lag/witness.h"

namespace keyferry::lag {

Witness::Witness(config::Address replica, std::string channel, Millis timeout)
    : replica_(std::move(replica)),
      channel_(std::move(channel)),
      timeout_(timeout),
      worker_("lag-replica", [this](net::Loop& loop) {
        const Status failure = Run(loop);
        const std::lock_guard lock(mutex_);
        testimony_.failure = failure;
        ready_ = true;
      }) {}

void Witness::Prompt(std::optional<Offset> master) {
  const std::lock_guard lock(mutex_);
  master_ = master;
  prompted_ = true;
  worker_.loop().Wake();
}

bool Witness::ready() const {
  const std::lock_guard lock(mutex_);
  return ready_;
}

void Witness::NoteProbe(SteadyTime sent) {
  const std::lock_guard lock(mutex_);
  if (subscribed_) testimony_.probe_sent = sent;
}

Testimony Witness::testimony() const {
  const std::lock_guard lock(mutex_);
  return testimony_;
}

Status Witness::Run(net::Loop& loop) {
  KF_ASSIGN(const auto client, Node::Open(loop, replica_, timeout_));
  client->set_reply_limit(kMaxAnswerBytes);
  std::unique_ptr<Node> subscriber;
  if (!channel_.empty()) {
    KF_ASSIGN(subscriber, Node::Open(loop, replica_, timeout_));
    subscriber->set_reply_limit(kMaxAnswerBytes);
    if (!subscriber->Call({"SUBSCRIBE", channel_}).ok()) subscriber.reset();
  }
  {
    const std::lock_guard lock(mutex_);
    subscribed_ = subscriber != nullptr;
    ready_ = true;
  }
  // The channel's name is random, so whatever comes is the probe.
  const auto probe_came = [&] { return subscriber && !subscriber->stream().input().empty(); };
  while (true) {
    KF_TRY(loop.WaitUntil([&] { return prompted_ || probe_came(); }, net::kForever));
    if (probe_came()) {
      subscriber.reset();
      const std::lock_guard lock(mutex_);
      testimony_.probe_arrived = SteadyNow();
    }
    if (prompted_.exchange(false)) KF_TRY(Ask(*client));
  }
}

Status Witness::Ask(Node& client) {
  std::unique_lock lock(mutex_);
  const std::optional<Offset> master = master_;
  lock.unlock();
  KF_ASSIGN(const Reply reply, client.Call({"INFO", "replication"}));
  const resp::Info info(reply.text());
  if (info.Text("role") != "slave") return {Code::kFailed, "no replica is at that address"};

  lock.lock();
  testimony_.answered = true;
  testimony_.link_up = info.Text("master_link_status") == "up";
  testimony_.syncing = info.Number("master_sync_in_progress") == 1;
  testimony_.idle_seconds = info.Number("master_last_io_seconds_ago");
  // After SYNC a replica counts from -1.
  const std::optional<Offset> own = info.Number("slave_repl_offset") == -1
                                        ? std::optional(Offset(-1))
                                        : OffsetIn(info, "slave_repl_offset");
  if (!testimony_.link_up) {
    testimony_.progress.clear();
  } else if (master && own) {
    testimony_.progress.push_back({SteadyNow(), *master, own->value()});
  }
  return {};
}

}  // namespace keyferry::lag
