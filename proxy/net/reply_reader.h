// hiredis's reader, building our Reply within limits. For proxy/net alone.
#pragma once

#include <memory>

#include "proxy/net/client.h"

struct redisReader;
struct redisReadTask;

namespace keyferry::net {

class ReplyReader {
 public:
  ReplyReader();
  ~ReplyReader();
  ReplyReader(const ReplyReader&) = delete;
  ReplyReader& operator=(const ReplyReader&) = delete;

  // Consumes exactly one reply. `silence` bounds each wait in which no byte moves either way.
  Result<Reply> Read(Stream& stream, Millis silence);
  // Between replies: forgets what it has looked at beyond the last one, so that others may read
  // the stream.
  void Detach();

  void set_limit(size_t bytes) { limit_ = bytes; }

 private:
  struct Builder;

  void Renew();
  Status FeedMore(Stream& stream, Millis silence);
  // The place for the value that `task` describes, or null beyond a limit.
  Reply* Place(const redisReadTask& task, Reply::Type type);
  bool Charge(size_t bytes);

  redisReader* reader_ = nullptr;
  Reply reply_;
  Status refusal_;
  size_t limit_ = kMaxReplyBytes;
  size_t used_ = 0;
  size_t fed_ = 0;  // How much of the stream's input hiredis has a copy of.
};

}  // namespace keyferry::net
