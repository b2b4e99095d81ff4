#include "core/net/crew.h"

#include <pthread.h>

#include <algorithm>
#include <system_error>

#include "core/base/log.h"

namespace keyferry::net {
namespace {

constexpr int kRestsPerDoze = 10;
constexpr Millis kShortestDoze = std::chrono::seconds(1);
constexpr Millis kLongestDoze = std::chrono::seconds(8);

thread_local Crew* current_crew = nullptr;

}  // namespace

Crew::Membership::Membership(Crew* crew) : earlier_(current_crew) { Join(crew); }

Crew::Membership::~Membership() { Join(earlier_); }

void Crew::Join(Crew* crew) {
  current_crew = crew;
  log::SetSubject(crew != nullptr ? std::string_view(crew->name_) : std::string_view());
}

Crew::Crew(std::string name)
    : name_(std::move(name)), shared_thread_([this] {
        pthread_setname_np(pthread_self(), "chores");
        Join(this);
      }) {}

Crew* Crew::Current() { return current_crew; }

bool Crew::CurrentDozes() { return current_crew != nullptr && current_crew->dozing(); }

void Crew::RouseCurrent() {
  Crew* crew = current_crew;
  if (crew != nullptr && Since(crew->roused_.exchange(SteadyNow())) > kDozeAfter)
    crew->on_rouse_.Notify();
}

Status Crew::Rest(Loop& loop, const std::function<bool()>& done, Millis period,
                  std::optional<Millis> doze) {
  Crew* crew = current_crew;
  if (crew == nullptr || !crew->dozing()) return loop.WaitUntil(done, period);
  const SteadyTime began = SteadyNow();
  // Dozes end on the crew's own beat, so that one wake-up serves all of its chores.
  const Millis beat = std::chrono::floor<std::chrono::seconds>(
      doze.value_or(std::clamp(kRestsPerDoze * period, kShortestDoze, kLongestDoze)));
  const Millis phase(std::hash<std::string>()(crew->name_) % UINT16_MAX);
  const Millis left = beat - (std::chrono::floor<Millis>(began.time_since_epoch()) + phase) % beat;
  const Notifier::Subscription roused(crew->on_rouse_, loop);
  bool finished = false;
  const Status waited = loop.WaitUntil([&] { return (finished = done()) || !crew->dozing(); },
                                       std::max(left, period));
  return !waited.ok() || finished ? waited : loop.WaitUntil(done, period - Since(began));
}

Status RunApart(Loop& loop, const std::function<Status(Loop&)>& work) {
  if (SharedThread::Current() == nullptr) return work(loop);
  Status outcome;
  std::atomic<bool> ended = false;
  try {
    const Worker apart("apart", [&](Loop& own) {
      outcome = work(own);
      ended = true;
      loop.Wake();
    });
    loop.WaitUntil([&] { return ended.load(); }, kForever).Ignore();
  } catch (const std::system_error& error) {
    return Error(Code::kRetry, "no thread could be started: {}", error.what());
  }
  return outcome;
}

}  // namespace keyferry::net
