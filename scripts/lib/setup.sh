# shellcheck shell=bash
# What the scripts share: the Debian packages, installing them, and the build.
# Source it; it sets REPO and leaves the working folder alone.

REPO=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
# Debian's, which sees the python3-* packages. Another may come first on PATH.
export PYTHON=/usr/bin/python3

# Prints the packages of each named group.
packages() {
  local group
  for group in "$@"; do
    case $group in
      build)
        echo g++ cmake ninja-build pkg-config libuv1-dev libyaml-cpp-dev \
          libspdlog-dev libfmt-dev libcli11-dev liblzf-dev nlohmann-json3-dev libisal-dev \
          libssl-dev libxxhash-dev prometheus-cpp-dev libboost-dev libboost-context-dev zlib1g-dev
        ;;
      package) echo dpkg-dev file git ;;
      servers) echo redis-server python3 python3-redis python3-hiredis ;;
      test)
        echo doctest-dev python3-pytest python3-pytest-xdist faketime openssl redis-sentinel \
          prometheus prometheus-redis-exporter chromium nutcracker redis-redisearch \
          python3-yaml man-db zsh chromium-driver python3-selenium iproute2 curl
        ;;
      bench) echo openssl ruby-sidekiq python3-rq php-cli php-redis haproxy ;;
      lint) echo clang-format clang-tidy mypy shellcheck clang libclang-rt-dev ;;
    esac
  done
}

# Packages that bring a network service, which nobody asked this machine to run.
SERVICES=(redis-server redis-sentinel prometheus prometheus-redis-exporter haproxy)

as_root() {
  if [[ $EUID -eq 0 ]]; then "$@"; else sudo "$@"; fi
}

is_installed() {
  dpkg-query -W -f '${db:Status-Status}\n' "$1" 2>/dev/null | grep -qx installed
}

# Installs without starting any service, unless the machine has a policy of its own.
apt_install() (
  policy=/usr/sbin/policy-rc.d
  if [[ ! -e $policy ]]; then
    trap 'as_root rm -f "$policy"' EXIT
    printf '#!/bin/sh\nexit 101\n' | as_root tee "$policy" >/dev/null
    as_root chmod +x "$policy"
  fi
  # One unreachable repository must not stop an install that the others can serve.
  as_root apt-get update -qq || true
  as_root env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends --no-remove "$@" >/dev/null
)

# Stops a service, and keeps it from starting at the next boot.
retire_service() {
  if [[ -d /run/systemd/system ]]; then
    as_root systemctl disable --now --quiet "$1" || true
  elif [[ -x /etc/init.d/$1 ]]; then
    as_root "/etc/init.d/$1" stop >/dev/null || true
    as_root update-rc.d "$1" disable || true
  fi
}

# Installs whatever is missing from the named groups.
install_packages() {
  local name missing=() new_services=()
  if ! command -v dpkg-query >/dev/null; then
    echo "Not a Debian system; assuming the equivalents of: $(packages "$@" | xargs)" >&2
    return
  fi
  for name in $(packages "$@"); do
    is_installed "$name" || missing+=("$name")
  done
  [[ ${#missing[@]} -gt 0 ]] || return 0
  if [[ $EUID -ne 0 ]] && ! command -v sudo >/dev/null; then
    echo "Packages are missing, and there is no sudo. As root: apt-get install ${missing[*]}" >&2
    exit 3
  fi
  for name in "${SERVICES[@]}"; do
    is_installed "$name" || new_services+=("$name")
  done
  echo "Installing ${missing[*]}"
  apt_install "${missing[@]}"
  for name in "${new_services[@]}"; do
    if is_installed "$name"; then retire_service "$name"; fi
  done
}

# `build all` includes the unit tests; any other target does not need their packages.
build() {
  if [[ $1 == all ]]; then
    cmake -S "$REPO" -B "$REPO/build" -G Ninja -DKEYFERRY_TESTS=ON >/dev/null
  elif [[ ! -f $REPO/build/build.ninja ]]; then
    cmake -S "$REPO" -B "$REPO/build" -G Ninja -DKEYFERRY_TESTS=OFF >/dev/null
  fi
  cmake --build "$REPO/build" --parallel "$(nproc)" --target "$1"
}

# Sets KEYFERRY_BIN to the program, building it unless the caller has named one.
need_keyferry() {
  if [[ -z ${KEYFERRY_BIN:-} ]]; then
    install_packages build
    build keyferry
    export KEYFERRY_BIN=$REPO/build/keyferry
  fi
}

# Runs a Python program from this folder, with the test harness to import.
run_python() {
  PYTHONPATH=$REPO/tests/e2e exec "$PYTHON" -u "$REPO/scripts/lib/$1" "${@:2}"
}
