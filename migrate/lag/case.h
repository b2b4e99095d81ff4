// The reasoning behind Judge: judge.cc for replicas that acknowledge, judge_silent.cc for the rest.
#pragma once

#include "migrate/lag/judge.h"

namespace keyferry::lag {

class Case {
 public:
  Case(const Evidence& evidence, const Timeline& timeline, const Limits& limits);

  [[nodiscard]] std::optional<bool> Acknowledges() const;
  [[nodiscard]] Judgement Decide() const;

 private:
  [[nodiscard]] bool HeardAgain() const;
  [[nodiscard]] std::optional<Judgement> FromSync() const;
  [[nodiscard]] Judgement FromAcks(Offset acked, Offset master) const;
  [[nodiscard]] Judgement Unheard() const;

  [[nodiscard]] Judgement Silent() const;
  [[nodiscard]] std::optional<Judgement> FromTestimony() const;
  [[nodiscard]] Judgement FromProgress(const std::vector<Progress>& progress,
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
  const Timeline& timeline_;
  const Limits& limits_;
  Millis watched_;
};

}  // namespace keyferry::lag
