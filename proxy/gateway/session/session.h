// One client's conversation with whichever server is behind it. It has no socket: bytes go in, and
// come out in the Commons. What a command does to the session is noted when its reply has come.
//
// Its three jobs are in session_commands.cc, session_replies.cc and session_moves.cc.
#pragma once

#include <deque>
#include <memory>
#include <utility>

#include "core/base/clock.h"
#include "core/resp/frame_scanner.h"
#include "proxy/gateway/session/greeting.h"
#include "proxy/gateway/session/scan_cursors.h"
#include "proxy/gateway/session/script_book.h"
#include "proxy/gateway/session/subscriptions.h"

namespace keyferry::gateway {

// A connection that clients can name by the id that it had once.
struct ClientIdentity {
  std::optional<int64_t> id;  // On its present server.
  bool gets_invalidations = false;
  bool gone = false;
};

// What the sessions of a gateway share.
struct Commons {
  using ToldId = std::pair<size_t, int64_t>;  // A port of the gateway, and an id told through it.

  // Whoever calls a session sends these on, and clears them.
  std::string to_server;
  std::string to_client;

  bool cluster = false;
  bool whole_seconds = false;  // The server takes no fractions in a timeout.
  ScriptBook scripts;
  ScanCursors cursors;
  std::map<ToldId, std::shared_ptr<ClientIdentity>> identities;
};

class Session {
 public:
  // A larger command is passed on while it is still coming, unless it has to be remembered.
  static constexpr size_t kMostGathered = size_t{64} << 10;
  // Of one command, and of the queued commands of one transaction.
  static constexpr size_t kMostRemembered = size_t{1} << 20;
  // Of subscriptions, of notes on unanswered commands, and of a reply that has to be rewritten.
  static constexpr size_t kMostKept = size_t{16} << 20;

  class Announcer {
   public:
    virtual ~Announcer() = default;
    // Puts the gateway's addresses in a reply to `verb`, or in an error.
    virtual void Announce(Verb verb, std::string& reply) = 0;
  };

  enum class Flow {
    kOpen,
    kFinishing,  // No more commands, once any transaction is over.
    kHeld,       // No more commands, but for those of a transaction that could not be moved.
  };

  Session(Commons& commons, Announcer& announcer, size_t port)
      : commons_(commons), announcer_(announcer), port_(port) {}
  ~Session();
  Session(const Session&) = delete;
  Session& operator=(const Session&) = delete;

  // Each gives how many bytes it took. The rest must be offered again.
  size_t FromClient(std::string_view bytes);
  size_t FromServer(std::string_view bytes);
  void set_flow(Flow flow) { flow_ = flow; }
  // Why FromClient has left bytes: they are no whole command yet, or they must wait for replies.
  [[nodiscard]] bool needs_more() const { return needs_more_; }
  [[nodiscard]] bool stalled() const { return stalled_; }
  // From now on bytes only pass, and the session cannot be moved.
  void StopWatching();

  // Nothing is under way, or only a command that is blocked.
  [[nodiscard]] bool quiet() const;
  [[nodiscard]] bool blocked() const;
  // Blocked, by a command that would take an element.
  [[nodiscard]] bool would_pop() const { return blocked() && dues_.front().verb != Verb::kWait; }
  [[nodiscard]] bool movable() const { return !raw_commands_; }
  [[nodiscard]] bool subscribed() const { return subscriptions_.any() || has_far_channels(); }
  [[nodiscard]] bool in_transaction() const { return in_multi_; }
  // The client is to be closed. If that is not its own wish, `failure` says why.
  [[nodiscard]] bool over() const { return over_; }
  [[nodiscard]] const std::string& failure() const { return failure_; }
  // Of a client that the server has let in.
  [[nodiscard]] const Greeting* greeting() const { return served_ ? &greeting_ : nullptr; }

  // Has a subscriber's messages come in, so that it is quiet only after the last. With `last`,
  // what the server sends after them is dropped.
  void Flush(bool last);
  // Whether the server could go now, with nothing lost.
  [[nodiscard]] bool can_detach() const;
  // A blocked command is parked, until Unpark.
  void Detach();
  // A new connection is established. The session is rebuilt there, step by step.
  void Attach(std::string server);
  void Unpark();
  // For a session that waits for another's.
  void Rebuild();
  [[nodiscard]] bool rebuilt() const { return stage_ == Stage::kReady; }
  [[nodiscard]] bool parked() const { return parked_ != nullptr; }
  // It listens to its server, and so needs one before the client next speaks.
  [[nodiscard]] bool listens() const;
  // A parked read from `$` has yet to learn what that stands for.
  [[nodiscard]] bool needs_last_entries() const { return needs_last_entries_; }
  void ForgoLastEntries() { needs_last_entries_ = false; }
  [[nodiscard]] bool redirect_is_stale() const;

  // In a cluster, the node that has the slot of a moved command, if it is another: a MOVED error.
  // The session is then to be detached, and attached there until it has_done_detour.
  [[nodiscard]] bool needs_detour() const { return !detour_.empty(); }
  std::string TakeDetour() { return std::exchange(detour_, {}); }
  [[nodiscard]] bool has_done_detour() const;
  // Shard channels that other nodes have, each after its MOVED error. They need satellites.
  std::vector<std::pair<std::string, std::string>> TakeFarChannels();
  [[nodiscard]] bool has_far_channels() const { return !far_channels_.empty(); }
  // This session has no client, and receives the messages of `channel` for that one.
  void BecomeSatellite(const Session& of, const std::string& channel);
  // Takes what a satellite has put out.
  void Relay(std::string_view frames);
  [[nodiscard]] size_t interjected() const { return interjections_.size(); }

 private:
  enum class Stage { kDetached, kGreeting, kArming, kReady };
  // Whom a reply is for.
  enum class Asker : uint8_t {
    kClient,
    kRebuild,  // An error ends the session.
    kAside,    // An error does not matter.
    kReplay,   // The client's, queued again.
  };
  struct Kept {
    Words command;
    SteadyTime sent;
    bool moved = false;
    std::shared_ptr<ClientIdentity> redirect;
  };
  // Replies that the server owes. For a subscription `count` is of confirmations, and 0 is all.
  struct Due {
    Verb verb = Verb::kPlain;
    Asker asker = Asker::kClient;
    uint32_t count = 1;
    std::unique_ptr<Kept> kept;
  };
  enum class Frame { kNone, kAnswer, kConfirmation, kUnasked };

  // session_commands.cc
  [[nodiscard]] bool takes_commands();
  size_t TakeCommand(std::string_view bytes);
  size_t BeginStreaming(std::string_view bytes);
  size_t Stream(std::string_view bytes);
  bool Submit(resp::Args args, std::string_view raw, Asker asker);
  [[nodiscard]] bool MustWaitForReplies(Verb verb) const;
  bool AnswerForFarChannels(Verb verb, resp::Args args);
  void Record(Verb verb, std::string_view raw);
  void ForgetTransaction();
  void SendRewritten(Due& due, resp::Args args, std::string_view raw);
  const ScriptBook::Script* MissingScript(std::string_view sha);
  std::shared_ptr<ClientIdentity> TranslateId(Words& command, size_t at);
  void Ask(const Words& command, Verb verb, Asker asker);
  void Expect(Due due);
  static std::unique_ptr<Kept> Keep(resp::Args args);
  static size_t CostOf(const Due& due);

  // session_replies.cc
  std::optional<size_t> BeginFrame(std::string_view bytes);
  std::optional<size_t> BeginAnswer(std::string_view bytes);
  bool BeginMessage(std::string_view word);
  void EndFrame();
  Due TakeDue();
  void NoteAnswer();
  void NoteRefusal(Due& due);
  void NoteSuccess(Due& due);
  void NoteQueued(Due& due);
  void NoteScript(const Due& due);
  void NoteConfirmation();
  void NoteId(std::optional<int64_t> id, bool told);
  void ForgetId(int64_t id);
  void NoteReset();
  void EndTransaction();
  void AfterCommand(Asker asker);
  void BetweenReplies();
  void Fail(std::string why);

  // session_moves.cc
  void Greet();
  void Arm();
  void Invalidate();
  bool FollowRedirect();
  void NoteLastEntry(const Due& due);

  Commons& commons_;
  Announcer& announcer_;
  const size_t port_;
  std::string server_;
  Stage stage_ = Stage::kDetached;
  Flow flow_ = Flow::kOpen;
  bool over_ = false;
  std::string failure_;

  // The client's side.
  resp::CommandScanner commands_;
  resp::FrameScanner large_command_;
  bool needs_more_ = false;
  bool stalled_ = false;
  bool sends_one_by_one_ = false;  // Until the replies that are due have come.
  bool raw_commands_ = false;
  std::set<std::string, std::less<>> loading_;  // Scripts that are on their way to the server.

  // The server's side.
  std::deque<Due> dues_;
  size_t kept_bytes_ = 0;
  resp::FrameScanner replies_;
  Frame frame_ = Frame::kNone;
  bool is_error_ = false;
  bool shown_ = false;
  size_t capture_limit_ = 0;  // 0 for a frame that only passes.
  std::string captured_;
  bool raw_replies_ = false;
  bool cut_after_flush_ = false;
  bool cut_ = false;
  std::string interjections_;  // For the client, between two replies.

  Greeting greeting_;
  bool served_ = false;
  bool replies_off_ = false;
  bool skips_reply_ = false;

  // The transaction, as sent and as answered.
  bool recording_ = false;
  bool too_large_to_move_ = false;
  std::string recorded_;
  bool in_multi_ = false;
  bool doomed_ = false;
  std::vector<Due> queued_;
  uint64_t results_due_ = 0;  // Of an EXEC whose results are read one by one.
  bool watches_ = false;
  bool watch_broken_ = false;

  Subscriptions subscriptions_;
  Subscriptions::Names far_channels_;
  std::vector<std::pair<std::string, std::string>> redirected_channels_;
  bool satellite_ = false;

  std::vector<Words> tracking_;
  std::string caching_;  // A CLIENT CACHING that is for the next command.
  std::shared_ptr<ClientIdentity> redirect_;
  std::optional<int64_t> redirected_to_;
  std::shared_ptr<ClientIdentity> identity_;
  std::vector<int64_t> told_ids_;

  std::unique_ptr<Kept> parked_;
  Verb parked_verb_ = Verb::kBlocking;
  bool unparks_ = false;
  bool needs_last_entries_ = false;
  std::string detour_;
  int detours_ = 0;
};

}  // namespace keyferry::gateway
