// Turns the source's stream into what the AOF takes. Bytes in, pieces out: no socket, no clock.
#pragma once

#include <array>
#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "core/resp/command.h"
#include "proxy/aof/writer.h"
#include "proxy/link/source/feed_options.h"

namespace keyferry::link {

// Where the stream stands between two commands.
struct StreamPlace {
  Offset offset;
  Db db = 0;
  bool in_transaction = false;
};

// Valid until the next Feed, and as long as the input.
struct RewrittenStream {
  struct Part {
    size_t used = 0;  // Of the input; 0 if there is no such part.
    aof::Piece piece;
    StreamPlace after;
  };

  // Up to the last transaction boundary, and then the whole commands after that.
  std::array<Part, 2> parts;
  std::optional<Offset> ack_request;  // The end of the last REPLCONF GETACK.
  std::vector<Marker> markers;
  Status problem;         // With what follows the parts.
  bool has_more = false;  // Whole commands may follow them.
};

class StreamRewriter {
 public:
  // `time_at` gives the source's time when it wrote the command that ends at an offset.
  explicit StreamRewriter(std::function<WallTime(Offset)> time_at) : time_at_(std::move(time_at)) {}

  // `input` starts at `from`. Unless Reset is called, the next call's starts with what the parts
  // have not used. A piece is the input itself unless something in it had to be rewritten.
  const RewrittenStream& Feed(std::string_view input, StreamPlace from);
  void Reset() { scanner_.Reset(); }

 private:
  // Totals from the start of the input.
  struct Progress {
    StreamPlace state;
    size_t used = 0;
    size_t written = 0;
    int64_t served = 0;
    size_t rewrites = 0;
  };

  Status TakeCommand();
  Status Observe(resp::Args args);
  // Puts what `append` adds to rewritten_ in the place of the command.
  void Replace(bool estimated, const auto& append);
  void CopyUpTo(size_t position);
  void CloseMarkers();
  [[nodiscard]] RewrittenStream::Part PartBetween(const Progress& from, const Progress& to) const;

  std::function<WallTime(Offset)> time_at_;
  resp::CommandScanner scanner_;
  RewrittenStream result_;
  std::string_view input_;
  Progress progress_;
  std::string rewritten_;
  size_t copied_ = 0;  // How much of the input rewritten_ stands for.
  std::vector<std::string> open_markers_;
};

}  // namespace keyferry::link
