#include "proxy/aof/base_reader.h"

#include <algorithm>

namespace keyferry::aof {
namespace {

Status BaseGone() { return {Code::kGone, "the snapshot is no longer held"}; }

class BaseReader final : public io::ByteSource {
 public:
  BaseReader(Catalog& catalog, net::Loop& loop, Epoch epoch, std::unique_ptr<io::File> file)
      : catalog_(catalog), loop_(loop), epoch_(epoch), file_(std::move(file)) {}

  Result<size_t> ReadAt(uint64_t position, std::span<char> buffer) override {
    View view;
    const auto ready = [&] {
      const std::lock_guard lock(catalog_.mutex);
      view = catalog_.Snapshot();
      return view.epoch != epoch_ || view.base != BaseState::kReceiving ||
             view.base_bytes > position;
    };
    if (!ready()) {
      const net::Notifier::Subscription subscription(catalog_.changes, loop_);
      KF_TRY(loop_.WaitUntil(ready, net::kForever));
    }
    if (view.epoch != epoch_) return BaseGone();
    // A whole base stays readable through our descriptor when a rewrite replaces it.
    if (view.base == BaseState::kReceiving) {
      buffer = buffer.first(std::min<uint64_t>(buffer.size(), view.base_bytes - position));
    }
    return file_->ReadAt(position, buffer);
  }

 private:
  Catalog& catalog_;
  net::Loop& loop_;
  Epoch epoch_;
  std::unique_ptr<io::File> file_;
};

}  // namespace

Result<std::unique_ptr<io::ByteSource>> OpenBaseReader(Catalog& catalog, net::Loop& loop,
                                                       Epoch epoch, uint64_t base_seq) {
  std::unique_lock lock(catalog.mutex);
  const View now = catalog.Snapshot();
  lock.unlock();
  const bool held = now.base == BaseState::kReceiving || now.base == BaseState::kComplete;
  if (!held || now.epoch != epoch || now.base_seq != base_seq) return BaseGone();
  KF_ASSIGN(auto file,
            catalog.files.Open(catalog.layout.InAof(BaseName(base_seq)), io::OpenMode::kRead));
  return std::unique_ptr<io::ByteSource>(
      std::make_unique<BaseReader>(catalog, loop, epoch, std::move(file)));
}

}  // namespace keyferry::aof
