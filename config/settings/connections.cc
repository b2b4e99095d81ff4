// The source, the target and keyferry's own ports: addresses, logins and TLS.
#include <cctype>

#include "config/parse_address.h"
#include "config/settings/rows.h"

namespace keyferry::config::rows {
namespace {

Problem SetSecret(Secret& secret, Layer layer, Text text, bool is_path) {
  if (secret.layer == layer) return {"give the password or its file, not both"};
  secret.layer = layer;
  secret.is_path = is_path;
  return is_path ? ParsePath(text).Into(secret.text) : SetText(secret.text, text);
}

// NAME and NAME-file, with KEYFERRY_NAME behind them.
void AddSecretRows(Rows& rows, const std::string& name, const std::string& what,
                   const std::function<Secret&(Draft&)>& secret) {
  std::string variable = "KEYFERRY_" + name;
  for (char& c : variable) c = c == '-' ? '_' : static_cast<char>(std::toupper(c));
  rows.push_back({name, kValue, "TEXT", what,
                  [=](Draft& d, Text t) { return SetSecret(secret(d), d.layer, t, false); },
                  variable});
  rows.push_back({name + "-file", kValue, "FILE", "A file that holds it",
                  [=](Draft& d, Text t) { return SetSecret(secret(d), d.layer, t, true); }});
}

Rows SideRows(const std::string& name, SideDraft Draft::*side, Parsed<Address> (*parse)(Text)) {
  Rows rows = {
      {name, kOperand, "", "",
       [=](Draft& d, Text t) { return SetAddress((d.*side).given.emplace(), d.layer, parse(t)); }},
      {name + "-user", kValue, "NAME", "ACL user",
       [=](Draft& d, Text t) {
         (d.*side).user_layer = d.layer;
         return SetText((d.*side).user, t);
       }},
  };
  AddSecretRows(rows, name + "-password", "Password",
                [=](Draft& d) -> Secret& { return (d.*side).password; });
  rows.push_back({name + "-sentinel-user", kValue, "NAME", "ACL user on the sentinels",
                  [=](Draft& d, Text t) { return SetText((d.*side).sentinel_user, t); }});
  AddSecretRows(rows, name + "-sentinel-password", "Sentinels' password",
                [=](Draft& d) -> Secret& { return (d.*side).sentinel_password; });
  const Rows tls = {
      {name + "-tls", kSwitch, "", "Use TLS, as rediss:// and each flag below do",
       [=](Draft& d, Text t) { return ParseBool(t).Into((d.*side).tls.enabled); }},
      {name + "-tls-ca", kValue, "FILE", "Trust this CA instead of the system's",
       [=](Draft& d, Text t) { return ParsePath(t).Into((d.*side).tls.ca_file); }},
      {name + "-tls-cert", kValue, "FILE", "Client certificate",
       [=](Draft& d, Text t) { return ParsePath(t).Into((d.*side).tls.cert_file); }},
      {name + "-tls-key", kValue, "FILE", "Its private key",
       [=](Draft& d, Text t) { return ParsePath(t).Into((d.*side).tls.key_file); }},
      {name + "-tls-server-name", kValue, "NAME", "Name for SNI and verification (the host)",
       [=](Draft& d, Text t) { return SetText((d.*side).tls.server_name, t); }},
      {name + "-tls-insecure", kSwitch, "", "Do not verify the server's certificate",
       [=](Draft& d, Text t) {
         const Parsed<bool> insecure = ParseBool(t);
         (d.*side).tls.verify = !*insecure;
         return insecure.problem();
       }},
  };
  rows.insert(rows.end(), tls.begin(), tls.end());
  return rows;
}

}  // namespace

Rows SourceRows() { return SideRows("source", &Draft::source, ParseSource); }

Rows TargetRows() { return SideRows("target", &Draft::target, ParseAddress); }

Rows PortRows() {
  Rows rows = {
      {"http", kValue, "HOST:PORT", "Serve the page and metrics",
       [](Draft& d, Text t) { return ParseListenAddress(t).Into(d.options.http); }},
      {"listen", kValue, "HOST:PORT", "Serve replicas; beyond loopback, only with a password",
       [](Draft& d, Text t) { return ParseListenAddress(t).Into(d.options.listen.address); }},
  };
  AddSecretRows(rows, "listen-password", "Their password",
                [](Draft& d) -> Secret& { return d.listen_password; });
  const Rows tls = {
      {"listen-tls-cert", kValue, "FILE", "Serve them over TLS with this certificate",
       [](Draft& d, Text t) { return ParsePath(t).Into(d.options.listen.tls.cert_file); }},
      {"listen-tls-key", kValue, "FILE", "Its private key",
       [](Draft& d, Text t) { return ParsePath(t).Into(d.options.listen.tls.key_file); }},
      {"listen-tls-ca", kValue, "FILE", "Require client certificates signed by this CA",
       [](Draft& d, Text t) { return ParsePath(t).Into(d.options.listen.tls.ca_file); }},
  };
  rows.insert(rows.end(), tls.begin(), tls.end());
  return rows;
}

}  // namespace keyferry::config::rows
