#include "migrate/routing/replies.h"

#include <algorithm>

#include "proxy/base/text.h"

namespace keyferry::migrate {
namespace {

using Type = resp::Token::Type;

constexpr size_t kBytesBeforeSpooling = 4 << 20;
constexpr size_t kLargestNeverSpooled = 4 << 10;
constexpr size_t kMaxBytesInMemory = 1 << 30;
constexpr size_t kMaxItems = 1 << 24;

class FileSlice final : public io::ByteSource {
 public:
  FileSlice(io::File& file, uint64_t start, uint64_t size)
      : file_(file), start_(start), size_(size) {}

  Result<size_t> ReadAt(uint64_t position, std::span<char> buffer) override {
    if (position >= size_) return size_t{0};
    return file_.ReadAt(start_ + position, buffer.first(std::min(buffer.size(), size_ - position)));
  }

 private:
  io::File& file_;
  uint64_t start_;
  uint64_t size_;
};

// Hands the next `size` bytes to `take` in pieces, and drops the CRLF after them.
template <typename Take>
Status ReadBulk(net::Stream& stream, Millis timeout, uint64_t size, Take take) {
  for (uint64_t left = size + 2; left > 0;) {
    if (stream.input().empty()) KF_TRY(stream.Fill(timeout));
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
    const resp::Scan scan = resp::ScanToken(stream.input(), token);
    if (scan == resp::Scan::kDone) {
      stream.Consume(token.size);
      return {};
    }
    if (scan == resp::Scan::kMalformed) {
      return Error(Code::kFailed, "its reply is not RESP: {}", Quote(stream.input().substr(0, 40)));
    }
    KF_TRY(stream.Fill(timeout));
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

ReplyRef::Type ReplyRef::type() const {
  return index_ < replies_->items_.size() ? replies_->items_[index_].type : Type::kNil;
}

int64_t ReplyRef::number() const {
  return type() == Type::kNil ? 0 : replies_->items_[index_].number;
}

std::string_view ReplyRef::text() const {
  if (type() != Type::kBulk && type() != Type::kStatus && type() != Type::kError) return {};
  const Replies::Item& item = replies_->items_[index_];
  if (item.spooled) return {};
  return std::string_view(replies_->bytes_).substr(item.position, item.number);
}

std::unique_ptr<io::ByteSource> ReplyRef::Spooled() const {
  if (type() != Type::kBulk || !replies_->items_[index_].spooled) return nullptr;
  return std::make_unique<FileSlice>(*replies_->spool_, replies_->items_[index_].position,
                                     number());
}

ReplyRef ReplyRef::Next() const {
  ReplyRef next = *this;
  for (int64_t pending = 1; pending > 0; --pending, ++next.index_) {
    if (next.type() == Type::kArray) pending += next.number();
  }
  return next;
}

void Replies::SpoolIn(io::FileSystem& files, std::string dir) {
  files_ = &files;
  spool_dir_ = std::move(dir);
}

Result<size_t> Replies::Read(net::Stream& stream, Millis timeout) {
  const size_t first = items_.size();
  resp::Token token;
  for (int64_t pending = 1; pending > 0; --pending) {
    if (items_.size() >= kMaxItems) return Error(Code::kFailed, "its reply has over 2^24 parts");
    KF_TRY(ReadToken(stream, timeout, token));
    Item item{token.type, false, token.number, bytes_.size()};
    if (token.type == Type::kArray) {
      pending += token.number;
    } else if (token.type == Type::kBulk) {
      KF_TRY(ReadBody(stream, timeout, item));
    } else if (!token.text.empty()) {
      item.number = static_cast<int64_t>(token.text.size());
      bytes_ += token.text;
    }
    items_.push_back(item);
  }
  return first;
}

Status Replies::ReadBody(net::Stream& stream, Millis timeout, Item& item) {
  const auto size = static_cast<uint64_t>(item.number);
  item.spooled = files_ != nullptr && size > kLargestNeverSpooled &&
                 bytes_.size() + size > kBytesBeforeSpooling;
  if (!item.spooled) {
    if (bytes_.size() + size > kMaxBytesInMemory) {
      return Error(Code::kFailed, "its replies are larger than 1 GiB");
    }
    return ReadBulk(stream, timeout, size, [&](std::string_view piece) {
      bytes_ += piece;
      return Status();
    });
  }
  if (!spool_) KF_TRY(OpenSpool());
  item.position = spool_size_;
  return ReadBulk(stream, timeout, size, [&](std::string_view piece) {
    spool_size_ += piece.size();
    return spool_->WriteAt(spool_size_ - piece.size(), piece);
  });
}

Status Replies::OpenSpool() {
  const std::string path = fmt::format("{}/keyferry-spool-{:x}", spool_dir_, RandomId());
  KF_ASSIGN(spool_, files_->Open(path, io::OpenMode::kCreate));
  return files_->Remove(path);
}

size_t Replies::AddError(std::string_view text) {
  items_.push_back({Type::kError, false, static_cast<int64_t>(text.size()), bytes_.size()});
  bytes_ += text;
  return items_.size() - 1;
}

void Replies::Clear() {
  items_.clear();
  bytes_.clear();
  spool_.reset();
  spool_size_ = 0;
}

}  // namespace keyferry::migrate
