// Copies of what cannot be read twice, or at any position: pipes and gzip files. Each is a file
// with no name, so that it is gone however the process ends.
#pragma once

#include <memory>
#include <string>

#include "core/io/file_system.h"
#include "core/net/loop.h"

namespace keyferry::migrate::import {

inline constexpr std::string_view kStandardInput = "-";

// Whether `path` is standard input, a pipe or a device.
bool IsStream(const std::string& path);

// The bytes of a file or stream, unpacked if they are gzip. Copies are made in `spool_dir`.
Result<std::unique_ptr<io::File>> OpenUnpacked(net::Loop& loop, const std::string& path,
                                               const std::string& spool_dir);

}  // namespace keyferry::migrate::import
