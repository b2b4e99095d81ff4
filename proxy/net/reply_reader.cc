#include "proxy/net/reply_reader.h"

#include <hiredis/hiredis.h>

#include "proxy/base/text.h"

namespace keyferry::net {
namespace {

// hiredis moves its unread bytes to the front after every KiB, so it is given few at a time.
constexpr size_t kFeedBytes = 16 << 10;
constexpr size_t kKeptReaderBytes = 256 << 10;
// An array's announced length is believed only this far.
constexpr size_t kMaxReservedElements = 1024;

Status TooDeep() {
  return Error(Code::kFailed, "a reply is nested deeper than {} levels", kMaxReplyDepth);
}

Status AwaitInput(Stream& stream, Millis silence) {
  while (true) {
    const size_t unsent = stream.unsent();
    Status filled = stream.Fill(silence);
    if (!filled.Is(Code::kTimeout)) return filled;
    if (stream.unsent() >= unsent) {
      return Error(Code::kTimeout, "no answer within {:g} s",
                   std::chrono::duration<double>(silence).count());
    }
  }
}

}  // namespace

// hiredis's own objects would allocate whatever an array's header asks for.
struct ReplyReader::Builder {
  static Reply* Place(const redisReadTask* task, Reply::Type type) {
    return static_cast<ReplyReader*>(task->privdata)->Place(*task, type);
  }

  static void* String(const redisReadTask* task, char* bytes, size_t size) {
    Reply* reply = Place(task, task->type == REDIS_REPLY_ERROR    ? Reply::Type::kError
                               : task->type == REDIS_REPLY_STATUS ? Reply::Type::kStatus
                                                                  : Reply::Type::kString);
    if (reply != nullptr) reply->text.assign(bytes, size);
    return reply;
  }

  // The count is an int in hiredis 0.14 and a size_t from 1.0.
  template <typename Count>
  static void* Array(const redisReadTask* task, Count count) {
    Reply* reply = Place(task, Reply::Type::kArray);
    if (reply != nullptr) {
      reply->elements.reserve(std::min(static_cast<size_t>(count), kMaxReservedElements));
    }
    return reply;
  }

  static void* Integer(const redisReadTask* task, long long value) {
    Reply* reply = Place(task, Reply::Type::kInteger);
    if (reply != nullptr) reply->integer = value;
    return reply;
  }

  static void* Nil(const redisReadTask* task) { return Place(task, Reply::Type::kNil); }

  static redisReplyObjectFunctions Functions() {
    redisReplyObjectFunctions functions{};
    functions.createString = String;
    functions.createArray = Array;
    functions.createInteger = Integer;
    functions.createNil = Nil;
    functions.freeObject = [](void*) {};
#if HIREDIS_MAJOR >= 1
    // RESP3, which we never ask for.
    functions.createDouble = [](const redisReadTask* task, double, char* text, size_t size) {
      return String(task, text, size);
    };
    functions.createBool = [](const redisReadTask* task, int on) { return Integer(task, on); };
#endif
    return functions;
  }
};

ReplyReader::ReplyReader() { Renew(); }

ReplyReader::~ReplyReader() { redisReaderFree(reader_); }

void ReplyReader::Renew() {
  static redisReplyObjectFunctions functions = Builder::Functions();
  if (reader_ != nullptr) redisReaderFree(reader_);
  reader_ = redisReaderCreateWithFunctions(&functions);
  reader_->privdata = this;
  reader_->maxbuf = 0;
  fed_ = 0;
}

void ReplyReader::Detach() {
  reader_->pos = reader_->len;
  fed_ = 0;
}

bool ReplyReader::Charge(size_t bytes) {
  used_ += bytes;
  if (used_ <= limit_) return true;
  refusal_ = Error(Code::kFailed, "a reply is larger than the limit of {}", FormatBytes(limit_));
  return false;
}

Reply* ReplyReader::Place(const redisReadTask& task, Reply::Type type) {
  int depth = 0;
  for (const redisReadTask* outer = task.parent; outer != nullptr; outer = outer->parent) ++depth;
  if (type == Reply::Type::kArray && depth >= kMaxReplyDepth) {
    refusal_ = TooDeep();
    return nullptr;
  }
  if (!Charge(sizeof(Reply))) return nullptr;
  // Only the innermost open array grows, so hiredis's pointers to the open ones stay good.
  Reply& reply =
      depth == 0 ? reply_ : static_cast<Reply*>(task.parent->obj)->elements.emplace_back();
  reply.type = type;
  return &reply;
}

Status ReplyReader::FeedMore(Stream& stream, Millis silence) {
  if (!Charge(fed_)) return refusal_;
  stream.Consume(std::exchange(fed_, 0));
  if (stream.input().empty()) KF_TRY(AwaitInput(stream, silence));
  const std::string_view piece = stream.input().substr(0, kFeedBytes);
  fed_ = piece.size();
  if (redisReaderFeed(reader_, piece.data(), piece.size()) == REDIS_OK) return {};
  return {Code::kFailed, "out of memory for a reply"};
}

Result<Reply> ReplyReader::Read(Stream& stream, Millis silence) {
  used_ = 0;
  while (true) {
    void* complete = nullptr;
    if (redisReaderGetReply(reader_, &complete) != REDIS_OK) {
      if (!refusal_.ok()) return refusal_;
      // hiredis 0.14 notices before we are asked for a place.
      if (std::string_view(reader_->errstr).starts_with("No support for nested")) return TooDeep();
      return Error(Code::kFailed, "the server does not speak the Redis protocol ({})",
                   Printable(reader_->errstr));
    }
    if (complete != nullptr) break;
    KF_TRY(FeedMore(stream, silence));
  }
  const size_t unread = reader_->len - reader_->pos;
  stream.Consume(fed_ - unread);
  fed_ = unread;
  if (used_ > kKeptReaderBytes) Renew();
  return std::exchange(reply_, {});
}

}  // namespace keyferry::net
