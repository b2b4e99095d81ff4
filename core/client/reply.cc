#include "core/client/reply.h"

#include <algorithm>

#include "core/base/text.h"
#include "core/resp/server_error.h"

namespace keyferry {

namespace {

using Type = resp::Token::Type;

constexpr size_t kBytesBeforeSpooling = 4 << 20;
constexpr size_t kLargestNeverSpooled = 4 << 10;

Status AwaitInput(net::Stream& stream, Millis timeout) {
  for (;;) {
    const size_t unsent = stream.unsent();
    Status filled = stream.Fill(timeout);
    if (!filled.Is(Code::kTimeout)) return filled;
    if (stream.unsent() >= unsent) {
      return Error(Code::kTimeout, "no answer within {:g} s",
                   std::chrono::duration<double>(timeout).count());
    }
  }
}

// Hands the next `size` bytes to `take` in pieces, and drops the CRLF after them.
template <typename Take>
Status ReadBulk(net::Stream& stream, Millis timeout, uint64_t size, Take take) {
  for (uint64_t left = size + 2; left > 0;) {
    if (stream.input().empty()) KF_TRY(AwaitInput(stream, timeout));
    const std::string_view piece = stream.input().substr(0, left);
    if (left > 2) KF_TRY(take(piece.substr(0, left - 2)));
    stream.Consume(piece.size());
    left -= piece.size();
  }
  return {};
}

}  // namespace

Status ReadToken(net::Stream& stream, Millis timeout, resp::Token& token) {
  for (;;) {
    const std::string_view input = stream.input();
    const resp::Scan scan = resp::ScanToken(input, token);
    if (scan == resp::Scan::kDone) {
      stream.Consume(token.size);
      return {};
    }
    if (scan == resp::Scan::kMalformed || input.substr(0, 1).find_first_not_of("+-:$*") == 0) {
      return Error(Code::kFailed, "the server does not speak the Redis protocol (it sent {})",
                   Quote(input.substr(0, 40)));
    }
    KF_TRY(AwaitInput(stream, timeout));
  }
}

Status SkipBody(net::Stream& stream, Millis timeout, const resp::Token& token) {
  resp::Token current = token;
  for (int64_t pending = 0;; --pending) {
    if (current.type == Type::kArray) pending += current.number;
    if (current.type == Type::kBulk) {
      KF_TRY(ReadBulk(stream, timeout, current.number, [](std::string_view) { return Status(); }));
    }
    if (pending == 0) return {};
    KF_TRY(ReadToken(stream, timeout, current));
  }
}

Type Reply::type() const {
  return buffer_ != nullptr && index_ < buffer_->items_.size() ? buffer_->items_[index_].type
                                                               : Type::kNil;
}

Status Reply::error() const { return is_error() ? resp::ServerError(text()) : Status(); }

int64_t Reply::integer() const {
  return type() == Type::kInteger ? buffer_->items_[index_].number : 0;
}

size_t Reply::text_size() const {
  const Type kind = type();
  const bool has_text = kind == Type::kBulk || kind == Type::kStatus || kind == Type::kError;
  return has_text ? buffer_->items_[index_].number : 0;
}

std::string_view Reply::text() const {
  const size_t bytes = text_size();
  if (bytes == 0 || buffer_->items_[index_].spooled) return "";
  return {buffer_->bytes_.data() + buffer_->items_[index_].position, bytes};
}

std::optional<io::FileSlice> Reply::Spooled() const {
  if (type() != Type::kBulk || !buffer_->items_[index_].spooled) return std::nullopt;
  return io::FileSlice(*buffer_->spool_, buffer_->items_[index_].position, text_size());
}

size_t Reply::size() const { return type() == Type::kArray ? buffer_->items_[index_].number : 0; }

size_t Reply::After() const { return size() > 0 ? buffer_->items_[index_].position : index_ + 1; }

Reply Reply::At(size_t index) const {
  Reply other = *this;
  other.index_ = index;
  return other;
}

Reply::Iterator Reply::begin() const { return Iterator(At(index_ + 1)); }
Reply::Iterator Reply::end() const { return Iterator(At(After())); }

Reply Reply::operator[](size_t index) const {
  if (index >= size()) return {};
  if (After() == index_ + 1 + size()) return At(index_ + 1 + index);
  Iterator element = begin();
  for (; index > 0; --index) ++element;
  return *element;
}

Reply Reply::Field(std::string_view name) const {
  Iterator element = begin();
  for (size_t left = size(); left >= 2; left -= 2, ++element) {
    const bool found = (*element).text() == name;
    ++element;
    if (found) return *element;
  }
  return {};
}

std::optional<std::chrono::microseconds> Reply::UnixTime() const {
  // Far enough for any clock, and near enough for microseconds to fit.
  constexpr uint64_t kMaxUnixSeconds = uint64_t{1} << 40;
  const auto seconds = ParseInt<uint64_t>((*this)[0].text());
  const auto micros = ParseInt<uint32_t>((*this)[1].text());
  if (!seconds || !micros || *seconds > kMaxUnixSeconds) return std::nullopt;
  return std::chrono::seconds(*seconds) + std::chrono::microseconds(*micros);
}

std::optional<WallTime> Reply::Time() const {
  const auto time = UnixTime();
  return time ? std::optional(WallTime(std::chrono::floor<Millis>(*time))) : std::nullopt;
}

void ReplyBuffer::SpoolIn(io::FileSystem& files, std::string dir) {
  files_ = &files;
  spool_dir_ = std::move(dir);
}

Status ReplyBuffer::CheckRoomFor(uint64_t bytes) const {
  if (items_.size() * sizeof(Item) + bytes_.size() + bytes <= limit_) return {};
  return Error(Code::kFailed, "a reply is larger than the limit of {}", FormatBytes(limit_));
}

Result<size_t> ReplyBuffer::Read(net::Stream& stream, Millis timeout) {
  const size_t first = items_.size();
  resp::Token token;
  open_.clear();
  do {
    KF_TRY(ReadToken(stream, timeout, token));
    KF_TRY(CheckRoomFor(token.text.size()));
    Item item{token.type, false, token.number, bytes_.size()};
    if (token.type == Type::kBulk) {
      KF_TRY(ReadBody(stream, timeout, item));
    } else if (!token.text.empty()) {
      item.number = static_cast<int64_t>(token.text.size());
      bytes_ += token.text;
    }
    items_.push_back(item);
    if (item.type == Type::kArray && item.number > 0) {
      if (open_.size() == kMaxReplyDepth)
        return Error(Code::kFailed, "a reply is nested deeper than {} levels", kMaxReplyDepth);
      open_.push_back({items_.size() - 1, item.number});
      continue;
    }
    for (; !open_.empty() && --open_.back().elements_due == 0; open_.pop_back()) {
      items_[open_.back().index].position = items_.size();
    }
  } while (!open_.empty());
  return first;
}

Status ReplyBuffer::ReadBody(net::Stream& stream, Millis timeout, Item& item) {
  const auto size = static_cast<uint64_t>(item.number);
  item.spooled = files_ != nullptr && size > kLargestNeverSpooled &&
                 bytes_.size() + size > kBytesBeforeSpooling;
  if (!item.spooled) {
    KF_TRY(CheckRoomFor(size));
    return ReadBulk(stream, timeout, size, [&](std::string_view piece) {
      bytes_ += piece;
      return Status();
    });
  }
  if (!spool_) {
    KF_ASSIGN(spool_, files_->OpenSpool(spool_dir_));
  }
  item.position = spool_size_;
  return ReadBulk(stream, timeout, size, [&](std::string_view piece) {
    spool_size_ += piece.size();
    return spool_->WriteAt(spool_size_ - piece.size(), piece);
  });
}

size_t ReplyBuffer::AddError(std::string_view text) {
  items_.push_back({Type::kError, false, static_cast<int64_t>(text.size()), bytes_.size()});
  bytes_ += text;
  return items_.size() - 1;
}

void ReplyBuffer::Clear() {
  items_.clear();
  bytes_.clear();
  spool_.reset();
  spool_size_ = 0;
}

Reply ErrorReply(std::string_view text) {
  const auto buffer = std::make_shared<ReplyBuffer>();
  buffer->AddError(text);
  return Reply(buffer);
}

}  // namespace keyferry
