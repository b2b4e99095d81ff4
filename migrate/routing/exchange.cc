// Sending requests to a deployment's servers, and following their redirections.
#include <algorithm>

#include "migrate/routing/servers.h"
#include "proxy/base/backoff.h"
#include "proxy/base/text.h"

namespace keyferry::migrate {
namespace {

constexpr int kMaxRedirections = 16;

bool IsAsk(std::string_view error) { return error.starts_with("ASK "); }

}  // namespace

Status Servers::Dispatch(Requests& requests) {
  std::vector<Node*> used;
  std::vector<Node*> down;
  for (size_t i = 0; i < requests.size(); ++i) {
    Requests::Item& item = requests.items_[i];
    if (item.stage != Requests::Stage::kUnsent) continue;
    if (!item.asking) item.node = owners_[topology_.cluster ? Index(item.slot) : 0];
    Node& node = *item.node;
    if (node.outbox().empty()) {
      if (std::ranges::find(down, &node) != down.end()) continue;
      // SELECT is never pipelined: were it refused, what follows would land in another database.
      if (Status ready = node.Select(requests.db()); !ready.ok()) {
        if (!topology_.cluster || !ready.temporary()) {
          Disconnect();
          return ready;
        }
        obstacle_ = ready;
        stale_ = true;
        down.push_back(&node);
        continue;
      }
      used.push_back(&node);
    }
    if (item.asking) resp::AppendCommand(node.outbox(), {"ASKING"});
    AppendPrefixed(node.outbox(), options_.key_prefix, requests.request(i));
    item.stage = Requests::Stage::kSent;
  }
  for (Node* node : used) {
    node->stream().Send(node->outbox());
    node->outbox().clear();
  }
  return {};
}

Status Servers::ReadReply(Requests& requests, Requests::Item& item) {
  Node& node = *item.node;
  bool refused = false;
  for (uint32_t i = 0; i < item.commands + (item.asking ? 1 : 0); ++i) {
    KF_ASSIGN(const size_t reply, requests.replies_.Read(node.stream(), node.timeout()));
    if (refused) continue;
    item.reply = reply;
    refused = ReplyRef(requests.replies_, reply).is_error();
  }
  item.stage = refused ? Requests::Stage::kRefused : Requests::Stage::kDone;
  return {};
}

Result<bool> Servers::Collect(Requests& requests) {
  bool all_done = true;
  for (Requests::Item& item : requests.items_) {
    if (item.stage == Requests::Stage::kSent && item.node->connected()) {
      if (const Status read = ReadReply(requests, item); !read.ok()) {
        obstacle_ = item.node->Fail(read);
        if (!topology_.cluster || !obstacle_.temporary()) {
          Disconnect();
          return obstacle_;
        }
        stale_ = true;
      }
    }
    if (item.stage == Requests::Stage::kSent) {
      const bool strict = requests.order_ == Requests::Order::kStrict;
      item.stage = strict ? Requests::Stage::kDone : Requests::Stage::kUnsent;
      item.asking = false;
      if (strict) {
        item.reply = requests.replies_.AddError(
            fmt::format("{} the connection to {} broke", kUnknownOutcome, item.node->name()));
      }
    }
    all_done &= item.stage == Requests::Stage::kDone;
  }
  return all_done || Triage(requests);
}

// Decides which refused requests go again. Returns whether none is left to send.
bool Servers::Triage(Requests& requests) {
  const bool strict = requests.order_ == Requests::Order::kStrict;
  SlotSet overtaken;
  bool all_done = true;
  for (size_t i = requests.size(); i-- > 0;) {
    Requests::Item& item = requests.items_[i];
    const ReplyRef reply = requests.reply(i);
    if (item.stage == Requests::Stage::kUnsent) {
      item.asking = false;
    } else if (item.stage == Requests::Stage::kDone) {
      if (strict) overtaken.set(Index(item.slot));
    } else if (!topology_.cluster) {
      item.stage = Requests::Stage::kDone;
    } else {
      Node* elsewhere = RedirectTarget(reply.text(), *item.node);
      const Status error = net::ServerError(reply.text());
      const bool ask = elsewhere != nullptr && IsAsk(reply.text());
      const bool torn = reply.text().starts_with("TRYAGAIN");
      if (elsewhere != nullptr && !ask) owners_[Index(item.slot)] = elsewhere;
      stale_ |= !ask && (elsewhere != nullptr || error.temporary());
      // A key that was asked for elsewhere is not here, so no later request can have changed it.
      const bool again = ask || ((elsewhere != nullptr || error.temporary()) &&
                                 !(strict && (torn || overtaken[Index(item.slot)])));
      if (again) obstacle_ = error.As(Code::kRetry).In(item.node->name());
      item.stage = again ? Requests::Stage::kUnsent : Requests::Stage::kDone;
      item.asking = ask;
      if (ask) item.node = elsewhere;
    }
    all_done &= item.stage == Requests::Stage::kDone;
  }
  return all_done;
}

// The node that a MOVED or ASK error names; null for any other error.
Node* Servers::RedirectTarget(std::string_view error, const Node& from) {
  if (!IsRedirection(error)) return nullptr;
  const auto where = FindRedirected(error, from.address().tcp, cluster_nodes_);
  return where ? &NodeAt(seed_.At(*where)) : nullptr;
}

Status Servers::Exchange(Requests& requests, Millis patience) {
  const SteadyTime give_up = SteadyNow() + patience;
  Backoff backoff(Millis(5), Millis(250));
  for (int round = 0;; ++round) {
    KF_TRY(Dispatch(requests));
    KF_ASSIGN(const bool done, Collect(requests));
    if (done) return {};
    if (round > 0) {
      if (SteadyNow() > give_up) return obstacle_;
      KF_TRY(loop_.Sleep(backoff.Next()));
      // A first redirection is newer than any node's gossip, so the layout is read only now.
      if (stale_) Refresh(false).Ignore();
    }
  }
}

Status Servers::Run(Requests& requests) {
  KF_TRY(Exchange(requests));
  return requests.FirstError().In(name());
}

Result<net::Reply> Servers::Call(Db db, std::string_view key, resp::Args args) {
  std::string plain;
  std::string prefixed;
  resp::CommandScanner scanner;
  if (!options_.key_prefix.empty()) {
    resp::AppendCommand(plain, args);
    AppendPrefixed(prefixed, options_.key_prefix, plain);
    scanner.Next(prefixed);
    args = scanner.args();
  }
  Node* node = owners_[topology_.cluster ? Index(Route(key)) : 0];
  for (int hop = 0;; ++hop) {
    KF_TRY(node->Select(db));
    KF_ASSIGN(net::Reply reply, node->Send(args));
    if (!reply.is_error()) return reply;
    Node* elsewhere = RedirectTarget(reply.text, *node);
    if (elsewhere == nullptr) return net::ServerError(reply.text).In(node->name());
    if (!topology_.cluster || hop == kMaxRedirections) {
      return Error(Code::kRetry, "{}: {} is in a slot that is moving", node->name(), Quote(key));
    }
    node = elsewhere;
    if (IsAsk(reply.text)) {
      // ASKING counts for one command, which must not be the SELECT.
      KF_TRY(node->Select(db));
      KF_TRY(node->Call({"ASKING"}));
    } else {
      owners_[Index(Route(key))] = node;
    }
  }
}

Status Servers::CallEverywhere(resp::Args args, Db db) {
  KF_TRY(Refresh(false));
  for (Node* master : masters_) {
    KF_TRY(master->Select(db));
    KF_TRY(master->Call(args));
  }
  return {};
}

}  // namespace keyferry::migrate
