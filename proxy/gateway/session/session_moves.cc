// How a session leaves one server, and is rebuilt on another.
#include <algorithm>

#include "core/resp/encode.h"
#include "proxy/gateway/session/session.h"

namespace keyferry::gateway {
namespace {

constexpr int kMostDetours = 5;
constexpr std::string_view kInvalidationChannel = "__redis__:invalidate";

}  // namespace

Session::~Session() {
  if (identity_) identity_->gone = true;
  for (const int64_t id : told_ids_) ForgetId(id);
}

bool Session::blocked() const {
  return dues_.size() == 1 && !in_multi_ && frame_ != Frame::kAnswer &&
         (dues_.front().verb == Verb::kBlocking || dues_.front().verb == Verb::kWait);
}

bool Session::quiet() const {
  if (stage_ == Stage::kDetached || raw_replies_) return true;
  return stage_ == Stage::kReady && !large_command_.inside() && !too_large_to_move_ &&
         (dues_.empty() || blocked());
}

bool Session::can_detach() const {
  const auto is_clients = [](const Due& due) { return due.asker == Asker::kClient; };
  return movable() && !large_command_.inside() && !too_large_to_move_ &&
         (frame_ == Frame::kNone || (frame_ == Frame::kAnswer && !is_clients(dues_.front()))) &&
         (blocked() || std::ranges::none_of(dues_, is_clients));
}

bool Session::listens() const {
  return subscriptions_.any() || parked_ || !tracking_.empty() ||
         (identity_ && identity_->gets_invalidations);
}

bool Session::redirect_is_stale() const {
  return redirect_ && stage_ == Stage::kReady && redirect_->id != redirected_to_;
}

void Session::Flush(bool last) {
  if (stage_ != Stage::kReady || !subscriptions_.any() || in_multi_ || !dues_.empty()) return;
  Ask({"PING"}, Verb::kPing, Asker::kAside);
  cut_after_flush_ = last;
}

void Session::Detach() {
  if (blocked()) {
    parked_verb_ = dues_.front().verb;
    parked_ = std::move(dues_.front().kept);
    needs_last_entries_ = !StreamsReadFromNow(parked_->command).empty();
  }
  if (detour_.empty()) {
    detours_ = 0;
    unparks_ = false;
  }
  // A transaction that was being queued again is still open.
  in_multi_ |= recording_;
  stage_ = Stage::kDetached;
  dues_.clear();
  queued_.clear();
  loading_.clear();
  redirected_channels_.clear();
  captured_.clear();
  replies_ = {};
  frame_ = Frame::kNone;
  kept_bytes_ = 0;
  sends_one_by_one_ = cut_after_flush_ = cut_ = false;
  watch_broken_ |= std::exchange(watches_, false);
  for (const std::string& channel : std::exchange(far_channels_, {}))
    subscriptions_.Note(Verb::kShardSubscribe, channel);
  if (identity_) identity_->id.reset();
  Invalidate();
}

// No server will tell of changes to the keys that the client has read so far.
void Session::Invalidate() {
  commons_.to_client.append(std::exchange(interjections_, {}));
  const bool addressed =
      (identity_ && identity_->gets_invalidations) || (!tracking_.empty() && !redirect_);
  if (greeting_.resp3 && addressed) {
    commons_.to_client.append(">2\r\n$10\r\ninvalidate\r\n_\r\n");
  } else if (addressed && subscriptions_.of(Verb::kSubscribe).contains(kInvalidationChannel)) {
    commons_.to_client.append("*3\r\n$7\r\nmessage\r\n");
    resp::AppendBulk(commons_.to_client, kInvalidationChannel);
    commons_.to_client.append("$-1\r\n");
  }
}

void Session::Attach(std::string server) {
  server_ = std::move(server);
  stage_ = Stage::kGreeting;
  // The transaction is queued again, and the replies to that open it.
  if (in_multi_) recording_ = true;
  in_multi_ = false;
  Greet();
  Rebuild();
}

void Session::Greet() {
  for (const Words& command : greeting_.Essentials()) Ask(command, Verb::kPlain, Asker::kRebuild);
  for (const auto& [name, command] : greeting_.settings) Ask(command, Verb::kPlain, Asker::kAside);
  // A blocked client's id may be given to CLIENT UNBLOCK.
  if (identity_ && listens()) {
    Ask({"CLIENT", "ID"}, Verb::kClientId,
        identity_->gets_invalidations ? Asker::kRebuild : Asker::kAside);
  }
}

// Nothing of the client's is sent before the server has accepted the greeting, since it would run
// as another user or in another database.
void Session::Rebuild() {
  if (over_ || cut_ || !dues_.empty()) return;
  if (stage_ == Stage::kGreeting) {
    if (redirect_ && redirect_->gone) return Fail("its invalidations have nowhere to go");
    if (redirect_ && !redirect_->id) return;
    stage_ = Stage::kArming;
    Arm();
    if (!dues_.empty()) return;
  }
  if (stage_ != Stage::kArming) return;
  stage_ = Stage::kReady;
  needs_last_entries_ = false;
  if (unparks_) Unpark();
}

void Session::Arm() {
  for (Words command : tracking_) {
    for (size_t at = 3; at + 1 < command.size(); ++at) {
      if (EqualsIgnoreCase(command[at], "prefix")) {
        ++at;
      } else if (EqualsIgnoreCase(command[at], "redirect")) {
        if (!redirect_) return Fail("its invalidations go to a client that is not of this gateway");
        redirected_to_ = redirect_->id;
        command[++at] = std::to_string(redirected_to_.value_or(0));
      }
    }
    Ask(command, Verb::kPlain, Asker::kRebuild);
  }
  if (!caching_.empty()) {
    commons_.to_server.append(caching_);
    Expect({Verb::kPlain, Asker::kAside});
  }
  for (const auto& [verb, name] :
       {std::pair(Verb::kSubscribe, "SUBSCRIBE"), std::pair(Verb::kPatternSubscribe, "PSUBSCRIBE"),
        std::pair(Verb::kShardSubscribe, "SSUBSCRIBE")}) {
    for (const std::string& channel : subscriptions_.of(verb))
      Ask({name, channel}, verb, Asker::kRebuild);
  }
  if (needs_last_entries_) {
    for (const auto& [key, id] : StreamsReadFromNow(parked_->command))
      Ask({"XREVRANGE", parked_->command[key], "+", "-", "COUNT", "1"}, Verb::kLastEntry,
          Asker::kAside);
  }
  if (!recording_) return;
  Ask({"MULTI"}, Verb::kMulti, Asker::kRebuild);
  if (doomed_) return Ask({"GET"}, Verb::kPlain, Asker::kAside);
  resp::CommandScanner scanner;
  for (std::string_view rest = recorded_; scanner.Next(rest) == resp::Scan::kDone;
       rest.remove_prefix(scanner.raw().size())) {
    const Words words = rest[0] == '*' ? Words() : SplitInline(scanner.raw()).value_or(Words());
    const std::vector<std::string_view> inline_args(words.begin(), words.end());
    Submit(words.empty() ? scanner.args() : resp::Args(inline_args), scanner.raw(), Asker::kReplay);
  }
}

// Whatever is added from now on comes after the last entry, or after 0-0 in an empty stream.
void Session::NoteLastEntry(const Due& due) {
  std::string id = "0-0";
  if (!captured_.starts_with("*0")) {
    const std::vector<std::string_view> entry =
        LeadingArgs(std::string_view(captured_).substr(captured_.find('\n') + 1));
    if (entry.empty()) return;
    id = entry.front();
  }
  for (const auto& [key, at] : StreamsReadFromNow(parked_->command)) {
    if (parked_->command[key] == due.kept->command[1]) parked_->command[at] = id;
  }
}

void Session::Unpark() {
  unparks_ = true;
  if (!parked_ || stage_ != Stage::kReady || cut_) return;
  Words command = parked_->command;
  ShortenTimeout(command, Since(parked_->sent), commons_.whole_seconds);
  AppendWords(commons_.to_server, command);
  parked_->moved = sends_one_by_one_ = true;
  Expect({parked_verb_, Asker::kClient, 1, std::move(parked_)});
}

bool Session::FollowRedirect() {
  if (detours_ == kMostDetours) return false;
  ++detours_;
  detour_ = captured_;
  cut_ = true;
  return true;
}

bool Session::has_done_detour() const {
  return detours_ > 0 && stage_ == Stage::kReady && dues_.empty() && !recording_ && !in_multi_ &&
         !parked_ && frame_ == Frame::kNone;
}

std::vector<std::pair<std::string, std::string>> Session::TakeFarChannels() {
  if (stage_ != Stage::kReady) return {};
  return std::exchange(redirected_channels_, {});
}

void Session::BecomeSatellite(const Session& of, const std::string& channel) {
  satellite_ = true;
  greeting_ = of.greeting_;
  subscriptions_.Note(Verb::kShardSubscribe, channel);
}

void Session::Relay(std::string_view frames) {
  size_t used = 0;
  for (resp::FrameScanner scanner; scanner.Next(frames, used) == resp::Scan::kDone;
       frames.remove_prefix(used)) {
    const std::vector<std::string_view> words = LeadingArgs(frames.substr(0, used));
    const auto channel = words.size() > 1 ? far_channels_.find(words[1]) : far_channels_.end();
    if (channel == far_channels_.end()) continue;
    if (words[0] == "sunsubscribe") far_channels_.erase(channel);
    interjections_.append(frames.substr(0, used));
  }
  if (frame_ == Frame::kNone && results_due_ == 0)
    commons_.to_client.append(std::exchange(interjections_, {}));
}

}  // namespace keyferry::gateway
