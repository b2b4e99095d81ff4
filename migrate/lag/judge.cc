#include "migrate/lag/judge.h"

#include <algorithm>
#include <span>

#include "core/base/text.h"

namespace keyferry::lag {
namespace {

// lag= is whole seconds since the last ACK: 0 or 1 in health, and 2 for a moment now and then.
constexpr int64_t kFreshSeconds = 1;
constexpr int64_t kUnheardSeconds = 3;
// The master's clock, by which it counts lag=, moves in ticks of 100 ms.
constexpr Millis kClockSlack{200};

std::string Cure(const Listed& listed) {
  if (!listed.lag_seconds || (listed.link && listed.link->last_command == "psync")) return "";
  return fmt::format(
      "The master shows offset=0,lag={} because this replica uses SYNC and never acknowledges; "
      "that figure is only the age of the link. To cure it, allow PSYNC on the master and have "
      "the replica reconnect (CLIENT KILL {}), which costs one full sync.",
      *listed.lag_seconds, listed.link ? Printable(listed.link->from.ToString()) : "its link");
}

class Case {
 public:
  Case(const LagEvidence& evidence, const MasterTimeline& timeline, const Limits& limits);

  [[nodiscard]] std::optional<bool> Acknowledges() const;
  [[nodiscard]] Judgement Decide() const;

 private:
  [[nodiscard]] bool HeardAgain() const;
  [[nodiscard]] std::optional<Judgement> FromSync() const;
  [[nodiscard]] Judgement FromAcks(Offset acked, Offset master) const;
  [[nodiscard]] Judgement Unheard() const;

  [[nodiscard]] Judgement Silent() const;
  [[nodiscard]] std::optional<Judgement> FromTestimony() const;
  [[nodiscard]] Judgement FromProgress(const std::vector<Movement>& progress,
                                       std::string_view counter) const;
  [[nodiscard]] Judgement FromLink() const;
  [[nodiscard]] bool AlwaysBlocked() const;
  [[nodiscard]] int64_t HeldBytes() const;
  [[nodiscard]] Judgement Holding(Verdict verdict, int64_t bytes, std::string evidence) const;

  // Sets the figures, and the verdict that the limits give them.
  [[nodiscard]] Judgement Weigh(int64_t bytes, Delay delay, std::string evidence) const;
  // Settled once the replica has been watched for long enough, unless it is kUnknown.
  [[nodiscard]] Judgement Rule(Verdict verdict, std::string evidence) const;

  const std::vector<Sighting>& sightings_;
  const Sighting& last_;
  const Testimony& testimony_;
  bool never_synced_;
  const MasterTimeline& timeline_;
  const Limits& limits_;
  Millis watched_;
};

}  // namespace

Case::Case(const LagEvidence& evidence, const MasterTimeline& timeline, const Limits& limits)
    : sightings_(evidence.sightings),
      last_(sightings_.back()),
      testimony_(evidence.testimony),
      never_synced_(evidence.never_synced),
      timeline_(timeline),
      limits_(limits),
      watched_(std::chrono::floor<Millis>(last_.time - sightings_.front().time)) {}

Judgement Case::Rule(Verdict verdict, std::string evidence) const {
  return {{.verdict = verdict, .evidence = std::move(evidence)},
          verdict != Verdict::kUnknown && watched_ >= kTimeout};
}

Judgement Case::Weigh(int64_t bytes, Delay delay, std::string evidence) const {
  Verdict verdict = Verdict::kOk;
  if (delay.time > limits_.max_lag ||
      (limits_.max_lag_bytes && static_cast<uint64_t>(bytes) > *limits_.max_lag_bytes)) {
    verdict = Verdict::kBehind;
  } else if (delay.basis == Basis::kAtLeast) {
    verdict = Verdict::kUnknown;
    evidence += "; a longer --window may tell by how long";
  }
  Judgement judgement = Rule(verdict, std::move(evidence));
  judgement.report.lag_bytes = bytes;
  judgement.report.lag = delay;
  return judgement;
}

// Whether lag= has failed to keep up with the clock, which only a word from the replica does.
bool Case::HeardAgain() const {
  const Sighting* since = &sightings_.front();
  for (const Sighting& sighting : sightings_) {
    const int64_t growth =
        sighting.listed.lag_seconds.value_or(0) - since->listed.lag_seconds.value_or(0);
    if (growth < 0) return true;
    if (growth > 0) since = &sighting;
    if (sighting.time - since->time > std::chrono::seconds(1) + kClockSlack) {
      return sighting.listed.lag_seconds <= kFreshSeconds;
    }
  }
  return false;
}

std::optional<bool> Case::Acknowledges() const {
  const Listed& listed = last_.listed;
  if (listed.has_acked()) return true;
  if (!listed.offset || (listed.link && listed.link->last_command == "sync")) return false;
  if (!listed.online()) return std::nullopt;
  if (listed.link && listed.link->silent()) {
    return listed.lag_seconds > kFreshSeconds ? std::optional(false) : std::nullopt;
  }
  // A SYNC client may have sent one ACK, to start the stream after a diskless snapshot.
  if (HeardAgain() || (listed.link && never_synced_ && !testimony_.answered)) return true;
  if (listed.lag_seconds >= kUnheardSeconds || watched_ >= kTimeout) return false;
  return std::nullopt;
}

std::optional<Judgement> Case::FromSync() const {
  const Listed& listed = last_.listed;
  if (!listed.online()) {
    Judgement judgement = Rule(
        Verdict::kSyncing, fmt::format("its snapshot is on the way ({})", Printable(listed.state)));
    judgement.settled = true;
    return judgement;
  }
  // A replica that loads sends bare newlines, which reset lag= without being a command.
  const bool only_newlines = listed.offset && listed.link && listed.link->silent() && HeardAgain();
  if (testimony_.syncing || (only_newlines && !testimony_.answered)) {
    return Rule(Verdict::kSyncing, "it is loading its snapshot");
  }
  return std::nullopt;
}

// It has acknowledged all that there is, but not lately.
Judgement Case::Unheard() const {
  Judgement judgement = Rule(Verdict::kUnknown,
                             "it holds all that the master has written, but has stopped "
                             "acknowledging, and cannot be asked why");
  if (std::optional<Judgement> told = FromTestimony()) {
    judgement = std::move(*told);
  } else if (testimony_.answered) {
    judgement = Weigh(0, {}, "it holds all that the master has written, and says its link is up");
  }
  judgement.report.lag_bytes = 0;
  return judgement;
}

Judgement Case::FromAcks(Offset acked, Offset master) const {
  if (acked > master) {
    return Rule(Verdict::kUnknown, "it acknowledges an offset that the master has not reached");
  }
  const bool fresh = last_.listed.lag_seconds <= kFreshSeconds;
  if (acked == master) {
    if (!fresh) return Unheard();
    Judgement judgement = Weigh(0, {}, "it has acknowledged all that the master has written");
    judgement.settled = true;
    return judgement;
  }

  // Its own word is newer than its ACK, which for two seconds after a diskless sync can be 0.
  if (!testimony_.progress.empty()) {
    const Movement& told = testimony_.progress.back();
    const Offset own(told.taken);
    if (own > acked && own <= master && last_.time - told.time < kTimeout / 2) {
      return Weigh(std::max<int64_t>(0, told.master - own), timeline_.AgeOf(own, told.time),
                   "its own offset is ahead of its last ACK");
    }
  }

  // The last look before this ACK came: an ACK tells where the replica was then, not now.
  const auto before = std::find_if(sightings_.rbegin(), sightings_.rend(),
                                   [&](const Sighting& s) { return s.listed.offset != acked; });
  const bool moved = before != sightings_.rend();
  const SteadyTime still_since = moved ? std::prev(before)->time : sightings_.front().time;
  const Millis waiting = timeline_.SeenBeyond(acked, last_.time);
  if (last_.time - still_since >= kTimeout && waiting >= kTimeout) {
    Judgement judgement =
        Rule(Verdict::kStalled,
             HeardAgain() ? "its ACKs are fresh, but their offset stands still behind the master's"
                          : "it has stopped acknowledging, and the master has moved on");
    if (acked == Offset(0)) judgement.report.evidence += "; it may still be loading its snapshot";
    judgement.report.lag_bytes = master - acked;
    judgement.report.lag = timeline_.AgeOf(acked, last_.time);
    return judgement;
  }
  if (!moved) return Rule(Verdict::kUnknown, "no new ACK came while it was watched");

  const int64_t bytes = std::max<int64_t>(0, before->master.value_or(master) - acked);
  Judgement judgement = bytes == 0 ? Weigh(0, {}, "its ACKs keep up with the master's offset")
                                   : Weigh(bytes, timeline_.AgeOf(acked, before->time),
                                           "its ACKs advance, but trail the master's offset");
  const ReplicaReport& report = judgement.report;
  if (report.verdict == Verdict::kOk && report.lag && report.lag->basis == Basis::kMeasured) {
    judgement.settled = true;
  }
  return judgement;
}

Judgement Case::Decide() const {
  if (std::optional<Judgement> syncing = FromSync()) return *syncing;
  const std::optional<bool> acks = Acknowledges();
  if (!acks)
    return Rule(Verdict::kUnknown, "it has only just attached, and has yet to acknowledge");
  if (!*acks) return Silent();
  if (!last_.master || !last_.listed.offset) {
    return Rule(Verdict::kUnknown, "the master gives no offset");
  }
  return FromAcks(*last_.listed.offset, *last_.master);
}

Judgement Judge(const LagEvidence& evidence, const MasterTimeline& timeline, const Limits& limits) {
  const Case replica(evidence, timeline, limits);
  const Listed& listed = evidence.sightings.back().listed;
  Judgement judgement = replica.Decide();
  ReplicaReport& report = judgement.report;
  report.address = Printable(listed.address.ToString());
  if (listed.link) report.link = Printable(listed.link->from.ToString());
  report.acks = replica.Acknowledges();
  report.listed_offset = listed.offset;
  report.listed_lag_seconds = listed.lag_seconds;
  if (report.acks == false && listed.online()) report.advice = Cure(listed);
  return judgement;
}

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
int64_t GroundLost(const std::vector<Movement>& progress) {
  const auto gap = [](const Movement& at) { return at.master.value() - at.taken; };
  const std::span recent = std::span(progress).last(std::min(progress.size(), kLooksToTrust));
  return gap(std::ranges::min(recent, {}, gap)) - gap(std::ranges::min(progress, {}, gap));
}

}  // namespace

bool Case::AlwaysBlocked() const {
  return std::ranges::all_of(sightings_, [this](const Sighting& sighting) {
    const std::optional<ListedLink>& link = sighting.listed.link;
    return last_.time - sighting.time > kStandingStill || (link && link->blocked);
  });
}

// What is known to wait on the way to the replica.
int64_t Case::HeldBytes() const {
  const std::optional<ListedLink>& link = last_.listed.link;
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
  const std::optional<ListedLink>& link = last_.listed.link;
  if (link && testimony_.idle_seconds > link->idle_seconds + kIdleSlackSeconds) {
    return Holding(Verdict::kStalled, HeldBytes(),
                   fmt::format("the master has sent more, but it has received nothing for {} s",
                               testimony_.idle_seconds.value_or(0)));
  }
  return std::nullopt;
}

Judgement Case::FromProgress(const std::vector<Movement>& progress,
                             std::string_view counter) const {
  const Movement& end = progress.back();
  const auto still = std::ranges::find(progress, end.taken, &Movement::taken);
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
  const std::optional<ListedLink>& link = last_.listed.link;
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

  std::vector<Movement> reads;
  for (const Sighting& at : sightings_) {
    if (at.master && at.socket) reads.push_back({at.time, *at.master, at.socket->read_bytes});
  }
  const auto covers = [this](const std::vector<Movement>& progress) {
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
