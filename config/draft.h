// Options while they are being read, with the parts that make sense only once all are known.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "config/options.h"
#include "config/parsed.h"

namespace keyferry::config {

// Where a value comes from. Later ones win.
enum class Layer { kDefault, kEnvironment, kFile, kFlags, kRow };

// A password, or the file that holds it.
struct Secret {
  std::string text;
  bool is_path = false;
  Layer layer = Layer::kDefault;
};

struct GivenAddress {
  Address address;
  Layer layer = Layer::kDefault;
};

// The source or the target, and the settings that complete its address.
struct SideDraft {
  std::optional<GivenAddress> given;
  std::string user;
  Layer user_layer = Layer::kDefault;
  Secret password;
  std::string sentinel_user;
  Secret sentinel_password;
  Tls tls;
};

struct Draft {
  Layer layer = Layer::kDefault;  // The one being applied.
  Options options;
  SideDraft source;
  SideDraft target;
  std::vector<GivenAddress> more_sources;
  std::vector<std::string> dirs;
  Secret listen_password;
  Secret control_token;
  Layer verify_mode_layer = Layer::kDefault;
};

// Of a file, its one line, as it is: blanks can be part of a password.
Parsed<std::string> Reveal(const Secret& secret);
// For the settings that start with `prefix`.
Problem CheckTls(const Tls& tls, const std::string& prefix);

// Reads the password files, joins the parts, and checks the settings against each other.
Parsed<Options> Finish(const Draft& draft);

}  // namespace keyferry::config
