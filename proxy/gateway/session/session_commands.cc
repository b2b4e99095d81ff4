// What a session does with its client's commands.
#include <algorithm>

#include "core/resp/encode.h"
#include "proxy/gateway/session/session.h"

namespace keyferry::gateway {
namespace {

constexpr size_t kManyArgs = 256;

}  // namespace

size_t Session::FromClient(std::string_view bytes) {
  needs_more_ = stalled_ = false;
  size_t at = 0;
  for (size_t used = 1; used > 0 && at < bytes.size(); at += used) {
    const std::string_view rest = bytes.substr(at);
    used = large_command_.inside() ? Stream(rest) : takes_commands() ? TakeCommand(rest) : 0;
  }
  return at;
}

bool Session::takes_commands() {
  if (stage_ != Stage::kReady || over_ || parked_) return false;
  if (flow_ != Flow::kOpen && !(recording_ && (flow_ == Flow::kFinishing || too_large_to_move_)))
    return false;
  if (raw_commands_) return true;
  stalled_ = sends_one_by_one_ || kept_bytes_ > kMostKept;
  return !stalled_ && (detours_ == 0 || recording_);
}

size_t Session::TakeCommand(std::string_view bytes) {
  if (raw_commands_) {
    commons_.to_server.append(bytes);
    return bytes.size();
  }
  const resp::Scan scan = commands_.Next(bytes);
  if (scan == resp::Scan::kNeedMore) {
    // A server may refuse a length at once, without waiting for that many bytes.
    const bool large = bytes.size() >= kMostGathered || commands_.least_size() >= kMostRemembered;
    const size_t used = large ? BeginStreaming(bytes) : 0;
    needs_more_ = used == 0;
    return used;
  }
  const std::string_view raw = commands_.raw();
  if (scan == resp::Scan::kDone && bytes[0] == '*') {
    const bool taken = Submit(commands_.args(), raw, Asker::kClient);
    if (commands_.args().size() > kManyArgs) commands_ = {};
    return taken ? raw.size() : 0;
  }
  // An empty command has no reply.
  if (resp::Header empty; bytes[0] == '*') {
    const resp::Scan header = resp::ScanHeader(bytes, empty);
    needs_more_ = header == resp::Scan::kNeedMore;
    if (needs_more_ || (header == resp::Scan::kDone && empty.length <= 0)) return empty.size;
  } else if (const auto words = scan == resp::Scan::kDone ? SplitInline(raw) : std::nullopt) {
    const std::vector<std::string_view> args(words->begin(), words->end());
    commands_ = {};
    return args.empty() || Submit(args, raw, Asker::kClient) ? raw.size() : 0;
  }
  // The server has its own words for what is wrong.
  StopWatching();
  return over_ ? 0 : TakeCommand(bytes);
}

size_t Session::BeginStreaming(std::string_view bytes) {
  const std::vector<std::string_view> args = LeadingArgs(bytes);
  const std::string_view padded[] = {args.empty() ? "" : args[0], args.size() > 1 ? args[1] : "",
                                     ""};
  Due due{VerbOf(padded)};
  const bool has_script =
      (due.verb == Verb::kEval || due.verb == Verb::kEvalSha) && args.size() > 1;
  if (due.verb != Verb::kPlain && !has_script && commands_.least_size() < kMostRemembered) return 0;
  commands_ = {};
  if (has_script && due.verb == Verb::kEval) {
    due.kept = Keep(resp::Args(args).first(2));
  } else if (has_script) {
    if (const auto* script = recording_ ? nullptr : MissingScript(args[1]))
      Ask({"SCRIPT", "LOAD", script->body}, Verb::kScriptLoad, Asker::kAside);
    due.verb = Verb::kPlain;
  } else if (due.verb == Verb::kEval || due.verb == Verb::kScriptLoad || due.verb == Verb::kScan ||
             due.verb == Verb::kPing) {
    due.verb = Verb::kPlain;
  } else if (due.verb != Verb::kPlain && due.verb != Verb::kWatch) {
    StopWatching();
    return over_ ? 0 : TakeCommand(bytes);
  }
  too_large_to_move_ |= recording_;
  Expect(std::move(due));
  return Stream(bytes);
}

size_t Session::Stream(std::string_view bytes) {
  size_t used = 0;
  const resp::Scan scan = large_command_.Next(bytes, used);
  commons_.to_server.append(bytes.substr(0, used));
  needs_more_ = scan == resp::Scan::kNeedMore;
  if (scan != resp::Scan::kMalformed) return used;
  large_command_ = {};
  StopWatching();
  return over_ ? used : used + TakeCommand(bytes.substr(used));
}

void Session::StopWatching() {
  if (raw_commands_) return;
  if (watch_broken_ || detours_ > 0 || has_far_channels())
    return Fail("it sent what the gateway cannot follow");
  raw_commands_ = true;
  Expect({Verb::kUnmovable});
  if (frame_ == Frame::kNone) BetweenReplies();
}

bool Session::MustWaitForReplies(Verb verb) const {
  return (verb == Verb::kExec && watch_broken_) ||
         ((verb == Verb::kShardUnsubscribe || verb == Verb::kPing) && has_far_channels());
}

bool Session::Submit(resp::Args args, std::string_view raw, Asker asker) {
  Due due{VerbOf(args), asker};
  if (asker == Asker::kClient) {
    if (MustWaitForReplies(due.verb) && !dues_.empty()) {
      stalled_ = true;
      return false;
    }
    if (has_far_channels() && !in_multi_ && AnswerForFarChannels(due.verb, args)) return true;
    Record(due.verb, raw);
  }
  if (due.verb == Verb::kPlain) {
    commons_.to_server.append(raw);
  } else if (due.verb == Verb::kUnmovable) {
    StopWatching();
    if (!over_) commons_.to_server.append(raw);
    return true;
  } else {
    SendRewritten(due, args, raw);
  }
  Expect(std::move(due));
  return true;
}

void Session::Record(Verb verb, std::string_view raw) {
  const bool ends = verb == Verb::kExec || verb == Verb::kDiscard || verb == Verb::kReset;
  if (recording_ && ends) {
    ForgetTransaction();
  } else if (recording_) {
    too_large_to_move_ |= recorded_.size() + raw.size() > kMostRemembered;
    if (!too_large_to_move_) recorded_.append(raw);
  } else if (verb == Verb::kClientCaching) {
    caching_ = raw;
  } else {
    recording_ = verb == Verb::kMulti;
    if (!recording_) caching_.clear();
  }
}

void Session::ForgetTransaction() {
  recording_ = too_large_to_move_ = false;
  std::string().swap(recorded_);
  caching_.clear();
}

// The server of this connection does not know of those channels, and so would answer wrongly.
bool Session::AnswerForFarChannels(Verb verb, resp::Args args) {
  if (verb == Verb::kPing && !greeting_.resp3 && !subscriptions_.any()) {
    resp::AppendCommand(interjections_, {"pong", args.size() > 1 ? args[1] : ""});
    if (frame_ == Frame::kNone) BetweenReplies();
    return true;
  }
  if (verb != Verb::kShardUnsubscribe) return false;
  const bool all = args.size() == 1;
  const auto is_far = [&](std::string_view name) { return far_channels_.contains(name); };
  if (!all && std::ranges::none_of(args.subspan(1), is_far)) return false;
  const Subscriptions::Names& near = subscriptions_.of(verb);
  for (const std::string& name : all ? Words(far_channels_.begin(), far_channels_.end())
                                     : Words(args.begin() + 1, args.end())) {
    far_channels_.erase(name);
    resp::AppendHeader(interjections_, greeting_.resp3 ? '>' : '*', 3);
    resp::AppendBulk(interjections_, "sunsubscribe");
    resp::AppendBulk(interjections_, name);
    resp::AppendHeader(interjections_, ':', std::ssize(far_channels_) + std::ssize(near));
  }
  if (frame_ == Frame::kNone) BetweenReplies();
  return !all || near.empty();
}

void Session::SendRewritten(Due& due, resp::Args args, std::string_view raw) {
  Words rewritten;
  switch (due.verb) {
    case Verb::kBlocking:
    case Verb::kWait:
    case Verb::kMonitor:
      // The server would leave later commands unread, and they could then not be moved.
      sends_one_by_one_ = true;
      due.kept = Keep(args);
      break;
    case Verb::kExec:
      if (!watch_broken_ || !in_multi_ || doomed_) break;
      // Unlike DISCARD, a command with too few arguments needs no permission.
      Ask({"GET"}, Verb::kPlain, Asker::kAside);
      due.verb = Verb::kConflictedExec;
      break;
    case Verb::kClientReply:
      // The gateway drops the replies itself, since they tell when a command has run.
      due.kept = Keep(args);
      if (args.size() == 3 &&
          (EqualsIgnoreCase(args[2], "off") || EqualsIgnoreCase(args[2], "skip")))
        rewritten = {"CLIENT", "REPLY", "ON"};
      break;
    case Verb::kClientTracking:
    case Verb::kClientById:
      due.kept = Keep(args);
      rewritten = due.kept->command;
      for (size_t at = 1; at + 1 < args.size(); ++at) {
        const auto is = [&](std::string_view word) { return EqualsIgnoreCase(args[at], word); };
        if (is("redirect") || is("unblock") || is("id"))
          due.kept->redirect = TranslateId(rewritten, at + 1);
        if (at > 1 && (is("prefix") || due.verb == Verb::kClientById)) ++at;
      }
      break;
    case Verb::kScan: {
      rewritten.assign(args.begin(), args.end());
      std::string& cursor = rewritten[args[0].size() == 4 ? 1 : 2];
      cursor = commons_.cursors.ForServer(cursor);
      break;
    }
    case Verb::kEval:
      if (commons_.scripts.Knows(args[1], server_)) {
        due.verb = Verb::kPlain;
      } else {
        due.kept = Keep(args.first(2));
      }
      break;
    case Verb::kEvalSha: {
      const ScriptBook::Script* script = MissingScript(args[1]);
      due.verb = Verb::kPlain;
      if (script == nullptr) break;
      if (!recording_ && !script->by_eval) {
        Ask({"SCRIPT", "LOAD", script->body}, Verb::kScriptLoad, Asker::kAside);
        break;
      }
      rewritten.assign(args.begin(), args.end());
      rewritten[0] = EqualsIgnoreCase(args[0], "evalsha") ? "EVAL" : "EVAL_RO";
      rewritten[1] = script->body;
      due = {Verb::kEval, due.asker, 1, Keep(resp::ArgList{args[0], script->body})};
      break;
    }
    case Verb::kAuth:
    case Verb::kHello:
    case Verb::kSelect:
    case Verb::kClientSetting:
    case Verb::kScriptLoad:
      due.kept = Keep(args);
      break;
    default:
      if (ChangesSubscriptions(due.verb)) due.count = static_cast<uint32_t>(args.size() - 1);
  }
  if (rewritten.empty()) {
    commons_.to_server.append(raw);
  } else {
    AppendWords(commons_.to_server, rewritten);
  }
}

const ScriptBook::Script* Session::MissingScript(std::string_view sha) {
  const ScriptBook::Script* script = commons_.scripts.MissingOn(server_, sha);
  return script != nullptr && loading_.insert(script->sha).second ? script : nullptr;
}

std::shared_ptr<ClientIdentity> Session::TranslateId(Words& command, size_t at) {
  const auto found = commons_.identities.find({port_, ParseInt(command[at]).value_or(0)});
  if (found == commons_.identities.end()) return nullptr;
  // No connection has the largest id.
  command[at] = std::to_string(found->second->id.value_or(INT64_MAX));
  return found->second;
}

void Session::Ask(const Words& command, Verb verb, Asker asker) {
  AppendWords(commons_.to_server, command);
  Expect({verb, asker, 1, std::make_unique<Kept>(Kept{command})});
}

void Session::Expect(Due due) {
  if (!dues_.empty() && due.verb == Verb::kPlain && !due.kept) {
    Due& last = dues_.back();
    if (last.verb == Verb::kPlain && !last.kept && last.asker == due.asker &&
        last.count < UINT32_MAX) {
      ++last.count;
      return;
    }
  }
  kept_bytes_ += CostOf(due);
  dues_.push_back(std::move(due));
}

std::unique_ptr<Session::Kept> Session::Keep(resp::Args args) {
  return std::make_unique<Kept>(Kept{{args.begin(), args.end()}, SteadyNow()});
}

size_t Session::CostOf(const Due& due) {
  size_t bytes = sizeof(Due);
  if (!due.kept) return bytes;
  for (const std::string& word : due.kept->command) bytes += sizeof(std::string) + word.size();
  return bytes + sizeof(Kept);
}

}  // namespace keyferry::gateway
