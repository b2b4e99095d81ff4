// Reading a base, which may still be arriving.
#pragma once

#include <memory>

#include "proxy/aof/catalog.h"

namespace keyferry::aof {

// As Store::OpenBase.
Result<std::unique_ptr<io::ByteSource>> OpenBaseReader(Catalog& catalog, net::Loop& loop,
                                                       Epoch epoch, uint64_t base_seq);

}  // namespace keyferry::aof
