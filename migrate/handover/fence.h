// The fence on one server: no user may write, but for the migrations that hold it. All that is
// needed to lift it is kept on the server, as users. docs/switch.md has their names.
#pragma once

#include <string>

#include "core/client/acl_user.h"

namespace keyferry::migrate {

// The user that a migration writes to a fenced side as.
config::Login HolderLogin(const std::string& migration_id, const std::string& password);

// Whether there are users that a fence has taken rights from.
bool IsFenced(const AclUsers& users);
// The applications' users, with the rights that they have when there is no fence.
AclUsers WithoutFence(const AclUsers& users);

// Each of these can be repeated, and made by several migrations at once.
class Fence {
 public:
  // `watched` says that Sentinels use the server, though they may not be connected just now.
  Fence(Node& server, config::Login holder, bool watched = false)
      : server_(server), holder_(std::move(holder)), watched_(watched) {}

  // kFailed, with the reason, if this server or our login would not allow a fence. Changes nothing.
  Status Try();
  // Adds the holder, and takes nobody's rights yet.
  Status AddHolder();
  // Adds the holder too. Gives the users as they are afterwards.
  Result<AclUsers> Raise();
  // Leaves the fence standing.
  Status RemoveHolder();
  // Removes the holder, and gives the rights back unless another migration holds the fence too.
  Status Lower();
  // Whoever holds it. Gives how many users have their rights back.
  Result<size_t> Lift();

 private:
  using Command = std::vector<std::string>;

  Status RunAll(const std::vector<Command>& commands);
  Status CheckHolds(const AclUsers& users);

  Node& server_;
  config::Login holder_;
  bool watched_;
};

}  // namespace keyferry::migrate
