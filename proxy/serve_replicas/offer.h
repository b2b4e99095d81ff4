// Choosing what a replica gets: a partial resync, a full sync, or a refusal for now.
#pragma once

#include <memory>
#include <optional>
#include <string>

#include "proxy/serve_replicas/downstream.h"

namespace keyferry::serve {

struct ReplicaRequest {
  config::HostPort address;  // As announced.
  bool psync = false;
  bool psync2 = false;  // It can be told of a new id.
  bool snapshot_only = false;
  std::string id;             // Of the history that it has,
  std::optional<Offset> had;  // and how much of it.
};

struct Offer {
  aof::Store& store;
  aof::ServedView view;                  // As at the answer.
  std::unique_ptr<io::ByteSource> base;  // Null for a partial resync.
  std::unique_ptr<aof::ServedCursor> cursor;
};

// May keep the replica waiting. An error's message is the reply, code and all.
Result<Offer> MakeOffer(ServedShard& shard, Downstream& replica, const ReplicaRequest& request);

}  // namespace keyferry::serve
