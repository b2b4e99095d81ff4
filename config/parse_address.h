// Addresses as the operator gives them. A problem never quotes the text, since any part of a
// mistyped address may be the password.
#pragma once

#include <string_view>

#include "config/address.h"
#include "config/parsed.h"

namespace keyferry::config {

// host:port, redis://, rediss://, unix://, redis+sentinel:// or rediss+sentinel://.
Parsed<Address> ParseAddress(std::string_view text);
// As ParseAddress, or the path of a file; "-" is standard input.
Parsed<Address> ParseSource(std::string_view text);
// A port of ours: HOST:PORT, or PORT or :PORT for loopback.
Parsed<HostPort> ParseListenAddress(std::string_view text);
// Whether only this machine can reach `host`. Names other than localhost are not resolved.
bool IsLoopback(const std::string& host);

}  // namespace keyferry::config
