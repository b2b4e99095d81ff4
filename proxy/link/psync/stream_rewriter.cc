#include "proxy/link/psync/stream_rewriter.h"

#include "core/base/text.h"
#include "core/resp/encode.h"
#include "core/resp/relative_expiry.h"
#include "proxy/aof/incr_file.h"

namespace keyferry::link {
namespace {

constexpr size_t kKeptBytes = 1 << 20;
constexpr size_t kMaxTokenBytes = 64;
constexpr size_t kMaxOpenMarkers = 1024;

}  // namespace

const RewrittenStream& StreamRewriter::Feed(std::string_view input, StreamPlace from) {
  input_ = input;
  rewritten_.clear();
  if (rewritten_.capacity() > kKeptBytes) rewritten_.shrink_to_fit();
  copied_ = 0;
  result_.ack_request.reset();
  result_.markers.clear();
  result_.problem = {};
  result_.has_more = false;
  if (!from.in_transaction) open_markers_.clear();

  const Progress start{from};
  Progress boundary = progress_ = start;
  for (;;) {
    const resp::Scan scan = scanner_.Next(input.substr(progress_.used));
    if (scan == resp::Scan::kNeedMore) break;
    if (const Status taken = scan == resp::Scan::kDone ? TakeCommand() : scanner_.error();
        !taken.ok()) [[unlikely]] {
      result_.problem = taken.In(
          fmt::format("the stream is damaged at offset {}", progress_.state.offset.value()));
      break;
    }
    if (!progress_.state.in_transaction) {
      boundary = progress_;
      if (!open_markers_.empty()) CloseMarkers();
    }
    // A later command that is rewritten would have all of this copied.
    result_.has_more = progress_.used > kKeptBytes;
    if (result_.has_more) break;
  }
  if (copied_ > 0) CopyUpTo(progress_.used);
  result_.parts = {PartBetween(start, boundary), PartBetween(boundary, progress_)};
  return result_;
}

void StreamRewriter::Replace(bool estimated, const auto& append) {
  const size_t source_bytes = scanner_.raw().size();
  CopyUpTo(progress_.used);
  aof::AppendRewrittenNote(rewritten_, source_bytes, estimated);
  const size_t start = rewritten_.size();
  append();
  copied_ += source_bytes;
  progress_.served += static_cast<int64_t>(rewritten_.size() - start);
  progress_.written = rewritten_.size();
  ++progress_.rewrites;
}

Status StreamRewriter::TakeCommand() {
  const resp::Args args = scanner_.args();
  const size_t size = scanner_.raw().size();
  if (args.empty()) {  // A keep-alive newline, which no offset counts.
    CopyUpTo(progress_.used);
    copied_ = progress_.used += size;
    return {};
  }
  // Redis 2.6 sends these two inline, which an AOF does not allow.
  const bool is_array = scanner_.form() == resp::CommandScanner::Form::kArray;
  if (!is_array && !EqualsIgnoreCase(args[0], "select") && !EqualsIgnoreCase(args[0], "ping")) {
    return Error(Code::kDamaged, "{} is not a command", Quote(scanner_.raw()));
  }
  KF_TRY(Observe(args));
  const Offset end = progress_.state.offset + static_cast<int64_t>(size);
  if (!is_array) {
    Replace(false, [&] { resp::AppendCommand(rewritten_, args); });
  } else if (const auto expiry = resp::FindRelativeExpiry(args)) {
    Replace(true, [&] { resp::AppendAbsolute(rewritten_, args, *expiry, time_at_(end)); });
  } else {
    progress_.written += size;
    progress_.served += static_cast<int64_t>(size);
  }
  progress_.used += size;
  progress_.state.offset = end;
  return {};
}

Status StreamRewriter::Observe(resp::Args args) {
  StreamPlace& state = progress_.state;
  const auto is = [name = args[0]](std::string_view other) {
    return EqualsIgnoreCase(name, other);
  };
  if (is("multi")) {
    state.in_transaction = true;
  } else if (is("exec") || is("discard")) {
    state.in_transaction = false;
  } else if (is("select")) {
    const auto db = aof::SelectedDb(args);
    if (!db) return Error(Code::kDamaged, "{} names no database", Quote(scanner_.raw()));
    state.db = *db;
  } else if (is("replconf") && args.size() > 1 && EqualsIgnoreCase(args[1], "getack")) {
    result_.ack_request = state.offset + static_cast<int64_t>(scanner_.raw().size());
  } else if (is("publish") && args.size() == 3 && args[1] == kMarkerChannel &&
             args[2].size() <= kMaxTokenBytes && open_markers_.size() < kMaxOpenMarkers) {
    open_markers_.emplace_back(args[2]);
  }
  return {};
}

void StreamRewriter::CopyUpTo(size_t position) {
  rewritten_ += input_.substr(copied_, position - copied_);
  copied_ = position;
}

void StreamRewriter::CloseMarkers() {
  for (std::string& token : open_markers_) {
    result_.markers.push_back({std::move(token), progress_.state.offset});
  }
  open_markers_.clear();
}

RewrittenStream::Part StreamRewriter::PartBetween(const Progress& from, const Progress& to) const {
  const std::string_view bytes = copied_ > 0 ? rewritten_ : input_;
  return {.used = to.used - from.used,
          .piece = {.bytes = bytes.substr(from.written, to.written - from.written),
                    .source_bytes = to.state.offset - from.state.offset,
                    .served_bytes = to.served - from.served,
                    .db = to.state.db,
                    .rewritten = to.rewrites > from.rewrites,
                    .in_transaction = to.state.in_transaction},
          .after = to.state};
}

}  // namespace keyferry::link
