// What only a peer that cuts its own records can show. The rest is in tests/e2e/test_tls.py.
#include "core/net/tls.h"

#include <doctest/doctest.h>
#include <unistd.h>

#include <array>
#include <cstdlib>
#include <filesystem>

#include "tests/unit/core/peer.h"

namespace keyferry::net {
namespace {

struct SelfSigned {
  SelfSigned() {
    close(mkstemp(path.data()));
    const std::string command = fmt::format(
        "openssl req -x509 -nodes -subj /CN=test -newkey ed25519 -keyout - 2>/dev/null >{}", path);
    REQUIRE(std::system(command.c_str()) == 0);
  }
  ~SelfSigned() { unlink(path.c_str()); }

  std::string path = std::filesystem::temp_directory_path() / "keyferry-XXXXXX";
};

// The server's side by hand, over a plain stream.
Status ShakeHands(Stream& stream, TlsSession& tls) {
  std::array<char, 1> unused{};
  while (!tls.established()) {
    if (stream.input().empty()) KF_TRY(stream.Fill(kTimeout));
    tls.Receive(stream.input());
    stream.Consume(stream.input().size());
    KF_TRY(tls.Read(unused));
    stream.Send(tls.output());
    tls.ClearOutput();
  }
  return {};
}

TEST_CASE_FIXTURE(SelfSigned, "Fill waits out a record that comes in pieces after a large input") {
  const std::string large(1 << 20, 'x');
  const Peer peer([&](Stream& stream) {
    const auto tls = std::move(*TlsSession::ForServer({.cert_file = path}));
    if (!ShakeHands(stream, *tls).ok() || !tls->Write(large).ok()) return;
    stream.Send(tls->output());
    tls->ClearOutput();
    if (!stream.Fill(kTimeout).ok() || !tls->Write("end").ok()) return;
    for (const char byte : tls->output()) {
      stream.Send({&byte, 1});
      stream.loop().Sleep(2ms).Ignore();  // So that the bytes are read apart.
    }
    stream.loop().Sleep(kForever).Ignore();
  });
  config::Address address = peer.address();
  address.tls.enabled = true;
  address.tls.verify = false;
  Loop loop;
  const auto connected = Stream::Connect(loop, address, kTimeout);
  REQUIRE(connected.ok());
  Stream& stream = **connected;
  while (stream.input().size() < large.size()) REQUIRE(stream.Fill(kTimeout).ok());
  stream.Send("go on");
  REQUIRE(stream.Fill(kTimeout).ok());
  CHECK(stream.input().substr(large.size()) == "end");
}

}  // namespace
}  // namespace keyferry::net
