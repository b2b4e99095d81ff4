#include "migrate/lag/local_socket.h"

#include <arpa/inet.h>
#include <linux/inet_diag.h>
#include <linux/rtnetlink.h>
#include <linux/sock_diag.h>
#include <linux/tcp.h>

#include <algorithm>
#include <array>
#include <cstring>

#include "core/net/socket.h"

namespace keyferry::lag {
namespace {

constexpr uint8_t kEstablished = 1;

struct NetlinkRequest {
  nlmsghdr header;
  inet_diag_req_v2 body;
};

std::optional<NetlinkRequest> RequestFor(const config::HostPort& local,
                                         const config::HostPort& remote) {
  NetlinkRequest request{};
  request.header.nlmsg_len = sizeof(request);
  request.header.nlmsg_type = SOCK_DIAG_BY_FAMILY;
  request.header.nlmsg_flags = NLM_F_REQUEST;
  inet_diag_req_v2& body = request.body;
  body.sdiag_family = local.host.find(':') == std::string::npos ? AF_INET : AF_INET6;
  body.sdiag_protocol = IPPROTO_TCP;
  body.idiag_ext = 1 << (INET_DIAG_INFO - 1);
  body.idiag_states = 1 << kEstablished;
  body.id.idiag_sport = htons(local.port);
  body.id.idiag_dport = htons(remote.port);
  body.id.idiag_cookie[0] = body.id.idiag_cookie[1] = INET_DIAG_NOCOOKIE;
  if (inet_pton(body.sdiag_family, local.host.c_str(), body.id.idiag_src) != 1 ||
      inet_pton(body.sdiag_family, remote.host.c_str(), body.id.idiag_dst) != 1) {
    return std::nullopt;
  }
  return request;
}

std::optional<LocalSocket> ParseAnswer(nlmsghdr* header, ssize_t size) {
  if (!NLMSG_OK(header, size) || header->nlmsg_type != SOCK_DIAG_BY_FAMILY) return std::nullopt;
  auto* found = static_cast<inet_diag_msg*>(NLMSG_DATA(header));
  if (found->idiag_state != kEstablished) return std::nullopt;
  auto left = static_cast<int>(header->nlmsg_len - NLMSG_LENGTH(sizeof(*found)));
  for (auto* part = reinterpret_cast<rtattr*>(found + 1); RTA_OK(part, left);
       part = RTA_NEXT(part, left)) {
    if (part->rta_type != INET_DIAG_INFO) continue;
    tcp_info info{};
    std::memcpy(&info, RTA_DATA(part), std::min<size_t>(sizeof(info), RTA_PAYLOAD(part)));
    if (info.tcpi_bytes_received == 0) return std::nullopt;  // The kernel does not count them.
    const int64_t unread = found->idiag_rqueue;
    return LocalSocket{static_cast<int64_t>(info.tcpi_bytes_received) - unread, unread};
  }
  return std::nullopt;
}

}  // namespace

std::optional<LocalSocket> FindLocalSocket(const config::HostPort& local,
                                           const config::HostPort& remote) {
  const std::optional<NetlinkRequest> request = RequestFor(local, remote);
  if (!request) return std::nullopt;
  const net::Socket kernel(socket(AF_NETLINK, SOCK_DGRAM | SOCK_CLOEXEC, NETLINK_SOCK_DIAG));
  if (kernel.fd() < 0 || send(kernel.fd(), &*request, sizeof(NetlinkRequest), 0) < 0)
    return std::nullopt;
  // The kernel has answered by the time that send returns.
  alignas(nlmsghdr) std::array<char, 4096> answer;
  const ssize_t size = recv(kernel.fd(), answer.data(), answer.size(), MSG_DONTWAIT);
  return ParseAnswer(reinterpret_cast<nlmsghdr*>(answer.data()), size);
}

}  // namespace keyferry::lag
