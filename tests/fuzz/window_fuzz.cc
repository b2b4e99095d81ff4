// The RDB reader's window, made tiny so that small inputs slide it. The input is both the file and
// a list of calls, whose results must be those of a plain position in a string.
#include "core/base/crc64.h"
#include "core/io/file_system.h"
#include "core/rdb/input.h"
#include "tests/fuzz/fuzz.h"

namespace keyferry {

void Fuzz(std::string_view bytes) {
  constexpr size_t kWindowBytes = 16;
  io::MemorySource source(bytes);
  rdb::Input input(source, rdb::Input::kNoEnd, kWindowBytes);
  input.EnableChecksum();
  size_t position = 0;
  for (const char call : bytes) {
    const size_t size = static_cast<uint8_t>(call) / 4;
    const bool fits = position + size <= bytes.size();
    if (call % 4 == 0) {
      MUST(input.Take(size) == (fits ? bytes.substr(position, size) : ""));
    } else if (call % 2 == 0) {
      input.Skip(size);
    } else {
      if ((call & 2) != 0) input.Mark();
      input.Seek(position = size * size % (bytes.size() + 1));
      continue;
    }
    MUST(input.ok() == fits);
    if (fits) position += size;
    if (!fits) input.Seek(position);
    MUST(input.position() == position);
  }
  input.Seek(bytes.size());
  MUST(input.ok() && input.Checksum() == Crc64(bytes));
}

}  // namespace keyferry
