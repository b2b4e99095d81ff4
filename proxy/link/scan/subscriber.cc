#include "proxy/link/scan/subscriber.h"

#include "core/base/text.h"
#include "proxy/link/source/link_status.h"

namespace keyferry::scan {
namespace {

constexpr std::string_view kByEvent = "__keyevent@";
constexpr std::string_view kByKey = "__keyspace@";
constexpr std::string_view kAfterDb = "__:";
constexpr std::string_view kPing = "*1\r\n$4\r\nPING\r\n";
constexpr Millis kKeepAliveInterval{500};

}  // namespace

std::optional<Notification> ParseNotification(std::string_view channel, std::string_view message) {
  const bool by_event = channel.starts_with(kByEvent);
  if (!by_event && !channel.starts_with(kByKey)) return std::nullopt;
  channel.remove_prefix(by_event ? kByEvent.size() : kByKey.size());
  const size_t end = channel.find(kAfterDb);
  const auto db = ParseInt<Db>(channel.substr(0, end));
  if (end == std::string_view::npos || !db) return std::nullopt;
  channel.remove_prefix(end + kAfterDb.size());
  // Our own read of a deleted key causes one, which would call for another read.
  if ((by_event ? channel : message) == "keymiss") return std::nullopt;
  return Notification{*db, by_event ? message : channel};
}

Subscriber::Subscriber(Options options, Changes& changes, std::atomic<SteadyTime>& heard)
    : options_(std::move(options)),
      changes_(changes),
      heard_(heard),
      worker_("subscriber", [this](net::Loop& loop) {
        ended_.Set(Run(loop).In("following keyspace notifications"));
        news_.Notify();
      }) {}

Status Subscriber::CatchUp(net::Loop& loop) {
  const net::Notifier::Subscription subscription(news_, loop);
  const uint64_t ping = ++pings_wanted_;
  worker_.loop().Wake();
  KF_TRY(loop.WaitUntil([&] { return pings_answered_ >= ping || !Check().ok(); }, net::kForever));
  return Check();
}

Status Subscriber::Check() const {
  KF_TRY(ended_.Get());
  return changes_.Check();
}

Status Subscriber::Run(net::Loop& loop) {
  KF_ASSIGN(const auto client, Node::Open(loop, options_.address));
  KF_TRY(client->Call({"PSUBSCRIBE", options_.pattern}).In(options_.pattern));
  heard_ = SteadyNow();
  client->set_timeout(options_.timeout);
  return Listen(*client);
}

void Subscriber::Mark(std::string_view channel, std::string_view message) {
  if (const auto change = ParseNotification(channel, message))
    changes_.Mark(change->db, change->key);
}

// A message has the form of a command, and the scanner for those neither copies nor allocates.
bool Subscriber::MarkWholeMessages(net::Stream& stream) {
  const std::string_view input = stream.input();
  size_t used = 0;
  while (scanner_.Next(input.substr(used)) == resp::Scan::kDone) {
    const resp::Args args = scanner_.args();
    if (args.size() != 4 || args[0] != "pmessage") break;
    Mark(args[2], args[3]);
    used += scanner_.raw().size();
  }
  scanner_.Reset();
  stream.Consume(used);
  return used > 0;
}

Status Subscriber::Listen(Node& client) {
  net::Stream& stream = client.stream();
  std::optional<uint64_t> in_flight;
  SteadyTime pinged = SteadyNow();
  const auto ping_is_due = [&] {
    return !in_flight && (pings_wanted_ > pings_answered_ || Since(pinged) >= kKeepAliveInterval);
  };
  for (;;) {
    if (ping_is_due()) {
      in_flight = pings_wanted_;
      pinged = SteadyNow();
      stream.Send(kPing);
    }
    if (stream.input().empty()) {
      KF_TRY(stream.state());
      Status waited = stream.loop().WaitUntil(
          [&] { return !stream.input().empty() || !stream.state().ok() || ping_is_due(); },
          kKeepAliveInterval);
      if (waited.Is(Code::kStopped)) return waited;
      if (!waited.ok() && Since(heard_) > options_.timeout + kKeepAliveInterval) {
        return link::Silence(Since(heard_));
      }
      continue;
    }
    heard_ = SteadyNow();
    if (MarkWholeMessages(stream)) continue;
    KF_ASSIGN(const Reply reply, client.Read());
    if (reply[0].text() == "pmessage") {
      Mark(reply[2].text(), reply[3].text());
    } else if (reply.is_error() && !reply.error().temporary()) {
      return reply.error().In("PING");
    } else if (in_flight) {
      // A server that is busy with a script refuses the PING, but still in its turn.
      pings_answered_ = *std::exchange(in_flight, std::nullopt);
      news_.Notify();
    }
  }
}

}  // namespace keyferry::scan
