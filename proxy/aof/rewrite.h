// A new base for the running epoch, joined to the stream at the offset of its snapshot.
#pragma once

#include <memory>
#include <string>
#include <string_view>

#include "proxy/aof/checksums.h"
#include "proxy/aof/store.h"

namespace keyferry::aof {

// One at a time. Until Join has succeeded, destroying it or a crash leaves the AOF as it was.
class Rewrite {
 public:
  // Whether the store's policy on space asks for one.
  static bool Wanted(const Store& store);
  // The snapshot is of the history `id`, at an offset that the stream may not have reached yet.
  static Result<std::unique_ptr<Rewrite>> Begin(Store& store, std::string_view id, StreamPoint at);
  ~Rewrite();
  Rewrite(const Rewrite&) = delete;
  Rewrite& operator=(const Rewrite&) = delete;

  Status Append(std::string_view bytes);
  // Once the snapshot is whole. kRetry until the stream has reached its offset, and kNoSpace if
  // the stream has no room to get there. The syncer then records the new base.
  Status Join();

 private:
  Rewrite(Store& store, std::string_view id, StreamPoint at)
      : store_(store), catalog_(*store.catalog_), id_(id), at_(at) {}

  // kGone unless `history` is still the one that the snapshot is of.
  Status CheckSame(const History* history) const;
  [[nodiscard]] std::string TemporaryPath(std::string_view name) const;
  // The file that holds the snapshot's offset, once nothing more will be written to it.
  Result<Segment> FindSegment();
  // Copies what follows `cut` in `segment` to a file of its own, and gives `cut` its CRC.
  Result<Segment> CopyRest(const Segment& segment, Mark& cut);
  Status Install(const Mark& cut, const std::optional<Segment>& joint);

  Store& store_;
  Catalog& catalog_;
  std::string id_;
  StreamPoint at_;
  Base base_;
  BlockChecksums sums_;
  std::unique_ptr<io::File> file_;
  std::vector<std::string> litter_;  // Paths to remove unless the join succeeds.
};

}  // namespace keyferry::aof
