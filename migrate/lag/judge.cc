#include <algorithm>

#include "migrate/lag/case.h"
#include "proxy/base/text.h"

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

}  // namespace

Case::Case(const Evidence& evidence, const Timeline& timeline, const Limits& limits)
    : sightings_(evidence.sightings),
      last_(sightings_.back()),
      testimony_(evidence.testimony),
      never_synced_(evidence.never_synced),
      timeline_(timeline),
      limits_(limits),
      watched_(std::chrono::floor<Millis>(last_.time - sightings_.front().time)) {}

Judgement Case::Rule(Verdict verdict, std::string evidence) const {
  return {{.verdict = verdict, .evidence = std::move(evidence)},
          verdict != Verdict::kUnknown && watched_ >= kPatience};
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
  if (listed.lag_seconds >= kUnheardSeconds || watched_ >= kPatience) return false;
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
    const Progress& told = testimony_.progress.back();
    const Offset own(told.taken);
    if (own > acked && own <= master && last_.time - told.time < kPatience / 2) {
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
  if (last_.time - still_since >= kPatience && waiting >= kPatience) {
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

Judgement Judge(const Evidence& evidence, const Timeline& timeline, const Limits& limits) {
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

}  // namespace keyferry::lag
