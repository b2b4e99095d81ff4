// What a session does with its server's replies and messages.
#include <algorithm>

#include "core/client/key_prefix.h"
#include "core/resp/encode.h"
#include "core/resp/value_tree.h"
#include "proxy/gateway/session/session.h"

namespace keyferry::gateway {
namespace {

constexpr int64_t kLongestFirstWord = 32;
constexpr size_t kStartOfMessage = 4096;
// Enough for the id of a stream's entry.
constexpr size_t kStartOfEntry = 128;
constexpr size_t kMostTrackingCommands = 64;
constexpr size_t kMostToldIds = 8;

// An aggregate, as far as its first element.
struct Opening {
  int64_t elements = 0;
  std::string_view word;  // Empty unless that element is a short string.
  size_t size = 0;
};

// Nothing while more bytes are needed.
std::optional<Opening> ReadOpening(std::string_view bytes) {
  resp::Header outer;
  resp::Header first;
  resp::Scan scan = resp::ScanHeader(bytes, outer);
  if (scan == resp::Scan::kDone && outer.length > 0) {
    if (bytes.size() == outer.size) return std::nullopt;
    if (bytes[outer.size] == '$') scan = resp::ScanHeader(bytes.substr(outer.size), first);
  }
  if (scan == resp::Scan::kNeedMore) return std::nullopt;
  if (first.length <= 0 || first.length > kLongestFirstWord) return Opening{outer.length};
  const size_t start = outer.size + first.size;
  const size_t size = start + static_cast<size_t>(first.length) + 2;
  if (bytes.size() < size) return std::nullopt;
  return Opening{outer.length, bytes.substr(start, first.length), size};
}

// Whether a pattern has matched what the migration publishes in a switch. Nothing while more bytes
// are needed.
std::optional<bool> IsMarker(std::string_view message) {
  const std::vector<std::string_view> words = LeadingArgs(message);
  if (words.size() < 3 && message.size() < kStartOfMessage) return std::nullopt;
  return words.size() == 3 && words[2].starts_with(kOwnPrefix);
}

Verb VerbConfirmedBy(std::string_view word) {
  const std::string_view args[] = {word, ""};
  const Verb verb = VerbOf(args);
  return ChangesSubscriptions(verb) ? verb : Verb::kPlain;
}

bool IsReadWhole(Verb verb) {
  using enum Verb;
  return verb == kHello || verb == kClientId || verb == kClientReply || verb == kClusterSlots ||
         verb == kClusterShards || verb == kClusterNodes || verb == kConflictedExec ||
         verb == kReset;
}

// Only the code, since the rest may repeat a password or a value.
std::string CodeOf(std::string_view error) {
  return Printable(error.substr(1, std::min<size_t>(error.find_first_of(" \r"), 20) - 1));
}

}  // namespace

size_t Session::FromServer(std::string_view bytes) {
  size_t at = 0;
  while (at < bytes.size()) {
    const std::string_view rest = bytes.substr(at);
    if (cut_ || over_ || raw_replies_) {
      if (raw_replies_ && !replies_off_) commons_.to_client.append(rest);
      return bytes.size();
    }
    if (frame_ == Frame::kNone) {
      const std::optional<size_t> used = BeginFrame(rest);
      if (!used) break;
      at += *used;
      if (*used > 0) continue;
    }
    size_t used = 0;
    const resp::Scan scan = replies_.Next(rest, used);
    at += used;
    if (capture_limit_ > 0) {
      captured_.append(rest.substr(0, std::min(used, capture_limit_ - captured_.size())));
    } else if (shown_) {
      commons_.to_client.append(rest.data(), used);
    }
    if (scan == resp::Scan::kMalformed) Fail("its server sent what is not RESP");
    if (captured_.size() == kMostKept) Fail("a reply is too large to be rewritten");
    if (scan != resp::Scan::kDone) break;
    if (!over_) EndFrame();
  }
  return at;
}

// Gives how many bytes it has dealt with itself, and nothing if it needs more.
std::optional<size_t> Session::BeginFrame(std::string_view bytes) {
  const char mark = bytes[0];
  is_error_ = mark == '-' || mark == '!';
  capture_limit_ = 0;
  const bool may_be_message =
      mark == '>' ||
      (mark == '*' && !greeting_.resp3 &&
       (subscriptions_.any() || (!dues_.empty() && ChangesSubscriptions(dues_.front().verb))));
  if (may_be_message) {
    const std::optional<Opening> opening = ReadOpening(bytes);
    if (!opening) return std::nullopt;
    if (VerbConfirmedBy(opening->word) != Verb::kPlain) {
      frame_ = Frame::kConfirmation;
      capture_limit_ = kMostKept;
      return 0;
    }
    const std::optional<bool> is_marker =
        commons_.cluster && opening->word == "pmessage" ? IsMarker(bytes) : false;
    if (!is_marker) return std::nullopt;
    if (BeginMessage(mark == '>' ? "message" : opening->word)) {
      shown_ = !*is_marker;
      return 0;
    }
  }
  if (!dues_.empty()) return BeginAnswer(bytes);
  BeginMessage("message");
  return 0;
}

bool Session::BeginMessage(std::string_view word) {
  if (word != "message" && word != "pmessage" && word != "smessage") return false;
  frame_ = Frame::kUnasked;
  shown_ = true;
  if (satellite_) capture_limit_ = kMostKept;
  return true;
}

std::optional<size_t> Session::BeginAnswer(std::string_view bytes) {
  const Due& due = dues_.front();
  shown_ = due.asker == Asker::kClient && !replies_off_ && !skips_reply_;
  if (is_error_ || IsReadWhole(due.verb)) capture_limit_ = kMostKept;
  if (due.verb == Verb::kLastEntry) capture_limit_ = kStartOfEntry;
  const bool results = due.verb == Verb::kExec && !queued_.empty() &&
                       (queued_.size() > 1 || queued_.front().verb != Verb::kPlain);
  if (bytes[0] != '*' || (!results && due.verb != Verb::kScan)) {
    frame_ = Frame::kAnswer;
    return 0;
  }
  if (!results) {
    const std::optional<Opening> opening = ReadOpening(bytes);
    if (!opening) return std::nullopt;
    frame_ = Frame::kAnswer;
    if (opening->elements != 2 || opening->word.empty()) return 0;
    if (shown_) {
      resp::AppendHeader(commons_.to_client, '*', 2);
      resp::AppendBulk(commons_.to_client, commons_.cursors.ForClient(opening->word));
    }
    return opening->size;
  }
  // Each result is then treated as the reply to its own command.
  resp::Header header;
  if (resp::ScanHeader(bytes, header) == resp::Scan::kNeedMore) return std::nullopt;
  int64_t commands = 0;
  for (const Due& each : queued_) commands += ChangesSubscriptions(each.verb) ? 1 : each.count;
  if (header.length != commands) {
    frame_ = Frame::kAnswer;
    return 0;
  }
  if (shown_) commons_.to_client.append(bytes.substr(0, header.size));
  TakeDue();
  for (; !queued_.empty(); queued_.pop_back()) {
    kept_bytes_ += CostOf(queued_.back());
    dues_.push_front(std::move(queued_.back()));
  }
  results_due_ = static_cast<uint64_t>(commands);
  EndTransaction();
  return header.size;
}

void Session::EndFrame() {
  const Frame frame = std::exchange(frame_, Frame::kNone);
  if (frame == Frame::kAnswer) NoteAnswer();
  if (frame == Frame::kConfirmation) NoteConfirmation();
  if (capture_limit_ > 0) {
    if (shown_) commons_.to_client.append(captured_);
    std::string().swap(captured_);
  }
  BetweenReplies();
}

void Session::BetweenReplies() {
  if (results_due_ > 0) return;
  if (!interjections_.empty()) commons_.to_client.append(std::exchange(interjections_, {}));
  if (!dues_.empty() && dues_.front().verb == Verb::kUnmovable) {
    raw_replies_ = true;
    dues_.clear();
  }
  if (!dues_.empty()) return;
  sends_one_by_one_ = false;
  loading_.clear();
  cut_ |= cut_after_flush_;
  if (recording_ && !in_multi_ && stage_ == Stage::kReady) ForgetTransaction();
  if (stage_ != Stage::kReady) Rebuild();
}

Session::Due Session::TakeDue() {
  Due& front = dues_.front();
  if (front.verb == Verb::kPlain && front.count > 1) {
    --front.count;
    return {front.verb, front.asker};
  }
  kept_bytes_ -= CostOf(front);
  Due due = std::move(front);
  dues_.pop_front();
  return due;
}

void Session::AfterCommand(Asker asker) {
  if (results_due_ > 0) --results_due_;
  if (asker == Asker::kClient && results_due_ == 0) skips_reply_ = false;
}

void Session::NoteAnswer() {
  using enum Verb;
  Due due = TakeDue();
  AfterCommand(due.asker);
  const bool runs_at_once = due.verb == kExec || due.verb == kConflictedExec ||
                            due.verb == kDiscard || due.verb == kReset || due.verb == kQuit;
  if (is_error_) {
    NoteRefusal(due);
    if (shown_ && commons_.cluster) announcer_.Announce(kPlain, captured_);
  } else if (in_multi_ && !runs_at_once) {
    NoteQueued(due);
  } else if (due.verb == kPlain) {
    served_ = true;
  } else {
    NoteSuccess(due);
  }
}

void Session::NoteQueued(Due& due) {
  using enum Verb;
  if (due.verb == kBlocking || due.verb == kWait || due.verb == kClientReply || due.verb == kPing)
    due = {};
  due.asker = Asker::kClient;
  if (due.verb == kPlain && !queued_.empty() && queued_.back().verb == kPlain) {
    ++queued_.back().count;
  } else if (queued_.size() < kMostKept / sizeof(Due)) {
    queued_.push_back(std::move(due));
  } else {
    StopWatching();
  }
}

void Session::NoteRefusal(Due& due) {
  using enum Verb;
  const bool moved = commons_.cluster && captured_.starts_with("-MOVED ");
  if (due.verb == kShardSubscribe && due.asker == Asker::kRebuild && moved && !satellite_) {
    const std::string& channel = due.kept->command[1];
    subscriptions_.Note(kShardUnsubscribe, channel);
    far_channels_.insert(channel);
    redirected_channels_.emplace_back(captured_, channel);
  } else if (due.asker == Asker::kRebuild) {
    Fail(fmt::format("{} answers its {} with {}", server_, Printable(due.kept->command[0]),
                     CodeOf(captured_)));
  } else if (due.asker == Asker::kReplay) {
    if (moved) FollowRedirect();
  } else if (due.verb == kConflictedExec) {
    captured_ = greeting_.resp3 ? "_\r\n" : "*-1\r\n";
    EndTransaction();
  } else if (due.verb == kExec) {
    if (in_multi_) EndTransaction();
  } else if (in_multi_) {
    // Whether those two spoil a transaction depends on the server, so they are just sent again.
    doomed_ |= due.asker == Asker::kClient && due.verb != kMulti && due.verb != kWatch;
  } else if (due.verb == kBlocking && due.kept->moved && moved && FollowRedirect()) {
    parked_ = std::move(due.kept);
    shown_ = false;
  } else if (due.verb == kEval && served_ && !moved && !captured_.starts_with("-NO") &&
             !Contains(captured_, "Error compiling")) {
    NoteScript(due);
  }
}

void Session::NoteSuccess(Due& due) {
  using enum Verb;
  static const Words kNoWords;
  const Words& command = due.kept ? due.kept->command : kNoWords;
  served_ |= due.verb != kReset;
  if (due.asker == Asker::kClient) greeting_.Note(due.verb, command);
  switch (due.verb) {
    case kMulti:
      in_multi_ = true;
      break;
    case kExec:
    case kConflictedExec:
    case kDiscard:
      EndTransaction();
      break;
    case kWatch:
      watches_ = true;
      break;
    case kUnwatch:
      watches_ = watch_broken_ = false;
      break;
    case kReset:
      NoteReset();
      break;
    case kQuit:
      over_ = true;
      break;
    case kMonitor:
      StopWatching();
      break;
    case kHello:
      if (auto reply = resp::ValueTree::Parse(captured_)) {
        if (const resp::ValueTree* id = reply->Find("id")) NoteId(ParseInt(id->text), true);
      }
      break;
    case kClientId:
      if (const auto reply = resp::ValueTree::Parse(captured_))
        NoteId(ParseInt(reply->text), due.asker == Asker::kClient);
      break;
    case kClientReply:
      shown_ = EqualsIgnoreCase(command[2], "on");
      skips_reply_ = EqualsIgnoreCase(command[2], "skip");
      if (!skips_reply_) replies_off_ = !shown_;
      break;
    case kClientTracking:
      if (EqualsIgnoreCase(command[2], "off")) {
        tracking_.clear();
      } else if (std::ranges::count(tracking_, command) == 0) {
        if (tracking_.size() == kMostTrackingCommands) return StopWatching();
        tracking_.push_back(command);
      }
      redirect_ = tracking_.empty() ? nullptr : due.kept->redirect;
      if (redirect_) {
        redirect_->gets_invalidations = true;
        redirected_to_ = redirect_->id;
      }
      break;
    case kEval:
    case kScriptLoad:
      NoteScript(due);
      break;
    case kScriptFlush:
      commons_.scripts.Clear();
      break;
    case kClusterSlots:
    case kClusterShards:
    case kClusterNodes:
      if (commons_.cluster) announcer_.Announce(due.verb, captured_);
      break;
    case kLastEntry:
      NoteLastEntry(due);
      break;
    default:
      break;
  }
}

void Session::NoteScript(const Due& due) {
  commons_.scripts.Note(due.kept->command.back(), server_, due.verb == Verb::kEval);
}

void Session::NoteConfirmation() {
  std::optional<resp::ValueTree> frame = resp::ValueTree::Parse(captured_);
  if (!frame || frame->elements.size() != 3) return Fail("its server sent a strange confirmation");
  const Verb verb = VerbConfirmedBy(frame->elements[0].text);
  if (!frame->elements[1].nil) subscriptions_.Note(verb, frame->elements[1].text);
  if (has_far_channels() && (verb == Verb::kShardSubscribe || verb == Verb::kShardUnsubscribe)) {
    frame->elements[2].text = std::to_string(subscriptions_.of(verb).size() + far_channels_.size());
    captured_.clear();
    frame->AppendTo(captured_);
  }
  // Otherwise the server has ended a subscription, since its slot has moved.
  const bool asked = !dues_.empty() && dues_.front().verb == verb;
  shown_ = !asked || dues_.front().asker == Asker::kClient;
  served_ = true;
  if (asked) {
    uint32_t& count = dues_.front().count;
    if (count == 0 ? subscriptions_.of(verb).empty() : --count == 0) AfterCommand(TakeDue().asker);
  }
  if (subscriptions_.bytes() <= kMostKept) return;
  commons_.to_client.append(std::exchange(captured_, {}));
  StopWatching();
}

void Session::NoteId(std::optional<int64_t> id, bool told) {
  if (!identity_) identity_ = std::make_shared<ClientIdentity>();
  identity_->id = id;
  if (!id || !told) return;
  commons_.identities[{port_, *id}] = identity_;
  if (std::ranges::count(told_ids_, *id) == 0) told_ids_.push_back(*id);
  if (told_ids_.size() <= kMostToldIds) return;
  ForgetId(told_ids_.front());
  told_ids_.erase(told_ids_.begin());
}

// Another client may have been told the same id since.
void Session::ForgetId(int64_t id) {
  const auto found = commons_.identities.find({port_, id});
  if (found != commons_.identities.end() && found->second == identity_)
    commons_.identities.erase(found);
}

void Session::NoteReset() {
  EndTransaction();
  subscriptions_ = {};
  far_channels_.clear();
  tracking_.clear();
  redirect_.reset();
  served_ = replies_off_ = false;
  shown_ = true;
}

void Session::EndTransaction() {
  in_multi_ = doomed_ = watches_ = watch_broken_ = false;
  queued_.clear();
}

void Session::Fail(std::string why) {
  if (!over_) failure_ = std::move(why);
  over_ = true;
  shown_ = false;
}

}  // namespace keyferry::gateway
