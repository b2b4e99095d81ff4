#include <algorithm>
#include <span>

#include "migrate/lag/case.h"
#include "proxy/base/text.h"

namespace keyferry::lag {
namespace {

// More than Linux buffers for a connection by default: 4 MiB to send and 6 MiB to receive.
constexpr int64_t kKernelBufferBytes = 16 << 20;
// From Redis 7 a drained link still counts its share of the common buffer, about 20 KB.
constexpr int64_t kDrainedBytes = 64 << 10;
// Two clocks that count whole seconds may differ by this much for the same moment.
constexpr int64_t kIdleSlackSeconds = 2;
// A healthy replica is caught a little behind now and then, but not this many times running.
constexpr size_t kLooksToTrust = 3;
// Losing this much time while it is watched is falling behind, whatever the limit.
constexpr Millis kLosingGround{400};
constexpr Millis kStandingStill = std::chrono::seconds(1);

// How much further behind the replica is at the end than at its best.
int64_t GroundLost(const std::vector<Progress>& progress) {
  const auto gap = [](const Progress& at) { return at.master.value() - at.taken; };
  const std::span recent = std::span(progress).last(std::min(progress.size(), kLooksToTrust));
  return gap(std::ranges::min(recent, {}, gap)) - gap(std::ranges::min(progress, {}, gap));
}

}  // namespace

bool Case::AlwaysBlocked() const {
  return std::ranges::all_of(sightings_, [this](const Sighting& sighting) {
    const std::optional<Link>& link = sighting.listed.link;
    return last_.time - sighting.time > kStandingStill || (link && link->blocked);
  });
}

// What is known to wait on the way to the replica.
int64_t Case::HeldBytes() const {
  const std::optional<Link>& link = last_.listed.link;
  return (link && link->blocked ? link->buffered_bytes : 0) +
         (last_.socket ? last_.socket->unread_bytes : 0);
}

// A verdict on a replica that lacks at least `bytes`; 0 if nobody knows how many.
Judgement Case::Holding(Verdict verdict, int64_t bytes, std::string evidence) const {
  Judgement judgement = Rule(verdict, std::move(evidence));
  if (bytes == 0) return judgement;
  judgement.report.lag_bytes = bytes;
  if (last_.master) {
    judgement.report.lag = {timeline_.SeenBeyond(*last_.master + -bytes, last_.time),
                            Basis::kAtLeast};
  }
  return judgement;
}

// What the replica's own answers, or their absence, show to be wrong.
std::optional<Judgement> Case::FromTestimony() const {
  if (testimony_.failure.Is(Code::kTimeout)) {
    return Holding(Verdict::kStalled, HeldBytes(), "it takes connections but does not answer");
  }
  if (!testimony_.answered) return std::nullopt;
  if (!testimony_.link_up) return Rule(Verdict::kStalled, "it says that its link is down");
  const std::optional<Link>& link = last_.listed.link;
  if (link && testimony_.idle_seconds > link->idle_seconds + kIdleSlackSeconds) {
    return Holding(Verdict::kStalled, HeldBytes(),
                   fmt::format("the master has sent more, but it has received nothing for {} s",
                               testimony_.idle_seconds.value_or(0)));
  }
  return std::nullopt;
}

Judgement Case::FromProgress(const std::vector<Progress>& progress,
                             std::string_view counter) const {
  const Progress& end = progress.back();
  const auto still = std::ranges::find(progress, end.taken, &Progress::taken);
  const bool unread = std::ranges::all_of(sightings_, [this](const Sighting& sighting) {
    return last_.time - sighting.time > kStandingStill ||
           (sighting.socket && sighting.socket->unread_bytes > 0);
  });
  const bool owed =
      AlwaysBlocked() || unread || timeline_.SeenBeyond(still->master, end.time) >= kStandingStill;
  const int64_t lost = GroundLost(progress);
  const int64_t lacking = std::max(lost, HeldBytes());
  if (owed && end.time - still->time >= kStandingStill) {
    return Holding(Verdict::kStalled, lacking,
                   fmt::format("{} stands still while the master has more for it", counter));
  }
  if (AlwaysBlocked()) return FromLink();
  const Millis lost_time = timeline_.SeenBeyond(end.master + -lost, end.time);
  if (lost_time > kLosingGround) {
    return Holding(Verdict::kBehind, lacking,
                   fmt::format("{} falls behind the master's offset", counter));
  }
  if (unread && last_.master) {
    return Weigh(lacking, timeline_.AgeOf(*last_.master + -lacking, last_.time),
                 fmt::format("{} advances, but bytes wait in its socket", counter));
  }
  const bool idle = end.master == progress.front().master;
  return Weigh(lost, {lost_time, Basis::kEstimated},
               idle ? "the master is idle, and nothing waits for it"
                    : fmt::format("{} keeps pace with the master's offset", counter));
}

Judgement Case::FromLink() const {
  const std::optional<Link>& link = last_.listed.link;
  if (link && AlwaysBlocked()) {
    const bool moving = link->idle_seconds < kIdleSlackSeconds ||
                        (last_.socket && sightings_.front().socket &&
                         last_.socket->read_bytes > sightings_.front().socket->read_bytes);
    return Holding(moving ? Verdict::kBehind : Verdict::kStalled, HeldBytes(),
                   fmt::format("the master's output buffer for it holds {} and does not drain",
                               FormatBytes(link->buffered_bytes)));
  }
  const std::optional<Offset>& first = sightings_.front().master;
  // Output is also held back, unblocked, until the ACK that follows a diskless snapshot.
  const bool drained = link && !link->blocked && link->buffered_bytes < kDrainedBytes;
  if (drained && first && last_.master && *last_.master - *first > kKernelBufferBytes) {
    return Rule(Verdict::kOk, "its link drains, and has taken more than the kernel could buffer");
  }
  if (drained && testimony_.answered && testimony_.idle_seconds) {
    return Rule(Verdict::kOk, "its link drains, and it has received what the master last sent");
  }
  const std::string why = testimony_.failure.ok() ? "it announces no port to ask"
                                                  : "asking it: " + testimony_.failure.message();
  return Rule(Verdict::kUnknown,
              fmt::format("{}; {}",
                          link ? "its link drains, but perhaps only into the kernel's buffers"
                               : "CLIENT LIST does not show its link",
                          why));
}

Judgement Case::Silent() const {
  const auto& [sent, arrived] = std::tie(testimony_.probe_sent, testimony_.probe_arrived);
  if (sent && arrived) {
    const auto took = std::chrono::floor<Millis>(*arrived - *sent);
    Judgement judgement = Weigh(
        std::max(HeldBytes(), testimony_.progress.empty() ? 0 : GroundLost(testimony_.progress)),
        {took}, "a probe published on the master reached it");
    judgement.settled = true;
    return judgement;
  }
  if (std::optional<Judgement> told = FromTestimony()) return *told;

  std::vector<Progress> reads;
  for (const Sighting& at : sightings_) {
    if (at.master && at.socket) reads.push_back({at.time, *at.master, at.socket->read_bytes});
  }
  const auto covers = [this](const std::vector<Progress>& progress) {
    return !progress.empty() && progress.back().time - progress.front().time >= watched_ / 2;
  };
  Judgement judgement = covers(testimony_.progress)
                            ? FromProgress(testimony_.progress, "its own offset")
                        : covers(reads) ? FromProgress(reads, "what it reads from its socket")
                                        : FromLink();
  if (!sent || judgement.report.verdict < Verdict::kUnknown) return judgement;
  judgement = Weigh(HeldBytes(), {std::chrono::floor<Millis>(last_.time - *sent), Basis::kAtLeast},
                    "a probe published on the master has not reached it");
  judgement.report.lag_bytes.reset();
  return judgement;
}

}  // namespace keyferry::lag
