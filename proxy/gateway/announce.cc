#include "proxy/gateway/announce.h"

#include "core/base/text.h"
#include "core/resp/node_address.h"
#include "core/resp/value_tree.h"

namespace keyferry::gateway {
namespace {

using resp::ValueTree;

// As servers write it, with no brackets round an IPv6 address.
std::string Unbracketed(const config::HostPort& address) {
  return fmt::format("{}:{}", address.host, address.port);
}

void SetString(ValueTree* value, const std::string& text) {
  if (value != nullptr) *value = {.mark = '$', .text = text};
}

// The first is the name to connect to. "?" stands for a hostname that a node lacks.
std::vector<config::HostPort> NamesIn(std::initializer_list<const ValueTree*> hosts,
                                      std::string_view port) {
  std::vector<config::HostPort> names;
  const uint16_t number = ParseInt<uint16_t>(port).value_or(0);
  for (const ValueTree* host : hosts) {
    if (host != nullptr && !host->text.empty() && host->text != "?")
      names.push_back({host->text, number});
  }
  if (names.empty()) names.push_back({"", number});
  return number == 0 ? std::vector<config::HostPort>() : names;
}

// A range is its first slot, its last, and then each node: endpoint, port, id and other names.
void RewriteSlots(ValueTree& reply, const PublicAddress& public_address) {
  for (ValueTree& range : reply.elements) {
    for (ValueTree& node : range.elements) {
      std::vector<ValueTree>& fields = node.elements;
      if (fields.size() < 2) continue;
      const auto names = NamesIn(
          {fields.data(), fields.size() > 3 ? fields[3].Find("ip") : nullptr}, fields[1].text);
      if (names.empty()) continue;
      const config::HostPort address = public_address(names);
      SetString(fields.data(), address.host);
      fields[1].text = std::to_string(address.port);
      if (fields.size() > 3) fields[3].elements.clear();
    }
  }
}

void RewriteShards(ValueTree& reply, bool tls, const PublicAddress& public_address) {
  for (ValueTree& shard : reply.elements) {
    ValueTree* nodes = shard.Find("nodes");
    if (nodes == nullptr) continue;
    for (ValueTree& node : nodes->elements) {
      ValueTree* plain = node.Find("port");
      ValueTree* secure = node.Find("tls-port");
      const ValueTree* used = (tls && secure != nullptr) || plain == nullptr ? secure : plain;
      const auto names =
          NamesIn({node.Find("endpoint"), node.Find("ip")}, used != nullptr ? used->text : "");
      if (names.empty()) continue;
      const config::HostPort address = public_address(names);
      for (const char* name : {"endpoint", "ip", "hostname"})
        SetString(node.Find(name), address.host);
      for (ValueTree* port : {plain, secure}) {
        if (port != nullptr) port->text = std::to_string(address.port);
      }
    }
  }
}

// A line's second field is "ip:port@bus-port,hostname".
void RewriteNodeLines(std::string& text, const PublicAddress& public_address) {
  std::string rewritten;
  for (const std::string_view line : Split(text, '\n')) {
    const std::vector<std::string_view> fields = Split(line, ' ');
    const std::string_view field = fields.size() > 2 ? fields[1] : "";
    const std::string_view ports = field.substr(0, field.find(','));
    const std::string_view place = ports.substr(0, ports.find('@'));
    if (const auto node = ParseNode(place); node && node->port != 0) {
      rewritten.append(fields[0]).append(" ").append(Unbracketed(public_address({*node})));
      rewritten.append(ports.substr(place.size()));
      rewritten.append(line.substr(fields[0].size() + 1 + field.size()));
    } else {
      rewritten.append(line);
    }
    rewritten += '\n';
  }
  if (!rewritten.empty()) rewritten.pop_back();
  text = std::move(rewritten);
}

}  // namespace

std::optional<config::HostPort> RedirectIn(std::string_view error) {
  if (!error.starts_with("-MOVED ") && !error.starts_with("-ASK ")) return std::nullopt;
  error = error.substr(0, error.find('\r'));
  std::optional<config::HostPort> node = ParseNode(error.substr(error.rfind(' ') + 1));
  if (node && node->host == "?") node->host.clear();
  return node;
}

void RewriteAddresses(Verb verb, bool tls, const PublicAddress& public_address,
                      std::string& reply) {
  if (const auto node = RedirectIn(reply)) {
    reply.resize(reply.rfind(' ') + 1);
    reply += Unbracketed(public_address({*node})) + "\r\n";
    return;
  }
  std::optional<ValueTree> tree = verb == Verb::kPlain ? std::nullopt : ValueTree::Parse(reply);
  if (!tree) return;
  if (verb == Verb::kClusterSlots) RewriteSlots(*tree, public_address);
  if (verb == Verb::kClusterShards) RewriteShards(*tree, tls, public_address);
  if (verb == Verb::kClusterNodes) {
    RewriteNodeLines(tree->text, public_address);
    for (ValueTree& line : tree->elements) RewriteNodeLines(line.text, public_address);
  }
  reply.clear();
  tree->AppendTo(reply);
}

}  // namespace keyferry::gateway
