// Sends whole keys to the target, with enough lots in flight to fill the link.
#pragma once

#include <deque>

#include "core/keys/key_writer.h"
#include "core/keys/selection.h"

namespace keyferry {

// After a failure, any of the keys may be in any state, and all must be written again.
class WritePipeline final : public CommandOutput {
 public:
  WritePipeline(RedisClient& target, const Selection& selection)
      : target_(target), selection_(selection) {}
  ~WritePipeline() override;

  // Before the commands for a source database.
  Status Use(Db db);
  std::string& Open(Db /*db*/, std::string_view key) override {
    return gathering_.Open(target_.Route(key));
  }
  // Takes a small string with no deadline, to go with others in one MSET. False if it cannot.
  Result<bool> GatherString(std::string_view key, rdb::Value& value);
  // Sends a lot if one has gathered.
  Status SendIfFull() { return full() ? Send() : Status(); }
  Status Pace() override { return full() ? Flush() : Status(); }
  // Returns once the target has confirmed everything. Its connections are then free for other use.
  Status Flush();

 private:
  static constexpr size_t kLotBytes = 256 << 10;

  [[nodiscard]] bool full() const { return gathering_.bytes() >= kLotBytes; }
  void EndStrings();
  Status Send();
  Status Land();

  RedisClient& target_;
  const Selection& selection_;
  Requests gathering_{0, Requests::Order::kStrict};
  std::deque<Requests> flying_;  // Oldest first.
  std::string strings_;          // The arguments of the MSET that is being gathered.
  int64_t string_count_ = 0;
};

}  // namespace keyferry
