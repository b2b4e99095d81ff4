// A gateway's session, between a client and a server that may each send anything.
//
// The input is pieces between 0xff bytes. A piece's first byte says who sends the rest, or else
// that the session is held, or moved to another server.
#include <string>

#include "core/base/text.h"
#include "proxy/gateway/announce.h"
#include "proxy/gateway/session/session.h"
#include "tests/fuzz/fuzz.h"

namespace keyferry {
namespace {

using gateway::Session;

class FuzzedPair final : Session::Announcer {
 public:
  explicit FuzzedPair(size_t step) : step_(step) {
    commons_.cluster = true;
    session_.Attach("server");
  }

  void Take(std::string_view piece) {
    if (piece.empty() || session_.over()) return;
    if (piece[0] == 'h') session_.set_flow(Session::Flow::kHeld);
    if (piece[0] == 'f' && session_.movable()) session_.Flush(piece.size() > 1);
    if (piece[0] == 'm' && session_.can_detach()) Move();
    if (piece[0] != 'c' && piece[0] != 's') return;
    for (size_t at = 1; at < piece.size(); at += step_) {
      (piece[0] == 'c' ? from_client_ : from_server_).append(piece.substr(at, step_));
      Offer(from_server_, &Session::FromServer);
      if (session_.needs_detour()) Move();
      Offer(from_client_, &Session::FromClient);
    }
  }

 private:
  void Announce(gateway::Verb verb, std::string& reply) override {
    const auto same_for_all = [](const auto&) { return config::HostPort{"gateway", 1}; };
    gateway::RewriteAddresses(verb, false, same_for_all, reply);
  }

  // In memory of its exact size, so that a read beyond it is seen.
  void Offer(std::string& bytes, size_t (Session::*take)(std::string_view)) {
    const std::vector<char> exact(bytes.begin(), bytes.end());
    const size_t used = (session_.*take)({exact.data(), exact.size()});
    MUST(used <= bytes.size());
    bytes.erase(0, used);
    commons_.to_client.clear();
    commons_.to_server.clear();
  }

  void Move() {
    session_.Detach();
    session_.TakeDetour();
    from_server_.clear();
    commons_.scripts.NoteSwitch();
    session_.Attach("other");
    session_.Unpark();
    session_.set_flow(Session::Flow::kOpen);
  }

  const size_t step_;
  gateway::Commons commons_;
  Session session_{commons_, *this, 0};
  std::string from_client_;
  std::string from_server_;
};

// Where each frame ends, and then whether one was malformed.
std::vector<size_t> FrameEnds(std::string_view bytes, size_t step) {
  std::vector<size_t> ends;
  resp::FrameScanner scanner;
  for (size_t at = 0, arrived = 0; arrived < bytes.size();) {
    arrived = std::min(arrived + step, bytes.size());
    resp::Scan scan = resp::Scan::kDone;
    for (size_t used = 0; scan == resp::Scan::kDone && at < arrived; at += used) {
      scan = scanner.Next(bytes.substr(at, arrived - at), used);
      if (scan != resp::Scan::kNeedMore) ends.push_back(scan == resp::Scan::kDone ? at + used : 0);
    }
    if (scan == resp::Scan::kMalformed) break;
  }
  return ends;
}

}  // namespace

void Fuzz(std::string_view bytes) {
  MUST(FrameEnds(bytes, bytes.size()) == FrameEnds(bytes, 1 + bytes.size() % 7));
  for (const size_t step : {bytes.size(), 1 + bytes.size() % 13}) {
    FuzzedPair pair(step);
    for (const std::string_view piece : Split(bytes, '\xff')) pair.Take(piece);
  }
}

}  // namespace keyferry
