#!/usr/bin/env bash
# Installs the packages that are missing.
#
#     tools/setup.sh [build | test | recipes | lint | image | container]
#
# build: enough to compile ringlb and run the demo. test (the default): that, and what the tests
# and benchmarks use. recipes: that, and the applications that tests/recipes runs, some from npm.
# lint: as for test, and the linters. image: what the Containerfile needs inside. container: what
# tests/container/run.sh needs to build and run the image.
set -euo pipefail

build=(
    build-essential meson ninja-build pkg-config curl jq
    libmurmurhash-dev libmicrohttpd-dev libcurl4-openssl-dev libjansson-dev libuv1-dev
    libssl-dev libgnutls28-dev libnghttp2-dev libc-ares-dev zlib1g-dev libpcre2-dev libcmocka-dev
    libjose-dev libhiredis-dev
)
tests=(
    python3-pytest python3-pytest-xdist python3-websockets python3-grpcio python3-h2
    python3-jsonschema python3-yaml python3-selenium openapi-specification
    nginx-light haproxy wrk nghttp2-client openssl etcd-server etcd-client dnsmasq-base prometheus
    chromium chromium-driver clang libclang-rt-dev strace ccache
    debhelper dpkg-dev fakeroot git man-db systemd
    tomcat10-common default-jre-headless pebble redis-server
    llhttp # for tests/compat, which builds release 0.1.0
)
applications=(php-cgi varnish)
linters=(clang-format clang-tidy flake8 shellcheck mypy)
container=(buildah podman runc uidmap mmdebstrap curl openssl)

# The tests start their own copies of these servers, so the system's must not run.
declare -A services=(
    [nginx-light]=nginx [haproxy]=haproxy [etcd-server]=etcd [prometheus]=prometheus
    [redis-server]=redis-server [varnish]="varnish varnishncsa"
)
policy=/usr/sbin/policy-rc.d

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

is_installed() {
    [[ $(dpkg-query --show --showformat '${db:Status-Status}' "$1" 2>/dev/null) == installed* ]]
}

# Debian 12 has llhttp only as C source, in the package of its Node.js bindings.
llhttp_package() {
    if apt-cache show libllhttp-dev 2>/dev/null | grep '^Version' >/dev/null; then
        echo libllhttp-dev
    else
        echo node-llhttp
    fi
}

forbid_starting_services() {
    [[ -e $policy ]] && return
    trap 'as_root rm -f "$policy"' EXIT
    printf '#!/bin/sh\nexit 101\n' | as_root install -m 755 /dev/stdin "$policy"
}

install_missing() {
    local missing=() new_services=() package service
    for package in "$@"; do
        if [[ $package == llhttp ]]; then
            is_installed libllhttp-dev || is_installed node-llhttp || missing+=(llhttp)
        elif ! is_installed "$package"; then
            missing+=("$package")
            for service in ${services[$package]:-}; do
                [[ -e /etc/init.d/$service ]] || new_services+=("$service")
            done
        fi
    done
    ((${#missing[@]})) || return 0

    echo "Installing: ${missing[*]}"
    if ((EUID != 0)) && ! command -v sudo >/dev/null; then
        echo "That needs root, and there is no sudo. Run $0 as root." >&2
        exit 1
    fi
    as_root apt-get update -qq || echo "Carrying on with the package lists at hand." >&2
    ((${#new_services[@]} == 0)) || forbid_starting_services
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq --yes --no-install-recommends \
        -o DPkg::Lock::Timeout=300 "${missing[@]/#llhttp/$(llhttp_package)}" </dev/null
    for service in "${new_services[@]}"; do
        as_root systemctl --quiet disable "$service" || echo "$service may start at boot." >&2
    done
}

# Exactly the lock file's versions, without running their scripts. A copy of it records success.
install_node_modules() (
    cd "$(dirname "$0")/../tests/recipes/apps"
    cmp --silent package-lock.json node_modules/.installed && return
    echo "Installing: the npm packages of tests/recipes/apps"
    npm ci --ignore-scripts --engine-strict --no-audit --no-fund --no-update-notifier </dev/null
    cp package-lock.json node_modules/.installed
)

case ${1:-test} in
build) wanted=("${build[@]}") ;;
test) wanted=("${build[@]}" "${tests[@]}") ;;
recipes)
    wanted=("${build[@]}" "${tests[@]}" "${applications[@]}")
    # A Node.js from elsewhere will do, and may conflict with Debian's npm.
    command -v node >/dev/null || wanted+=(nodejs)
    command -v npm >/dev/null || wanted+=(npm)
    ;;
lint) wanted=("${build[@]}" "${tests[@]}" "${linters[@]}") ;;
image) wanted=("${build[@]}" ca-certificates) ;;
container) wanted=("${container[@]}") ;;
*)
    echo "usage: $0 [build | test | recipes | lint | image | container]" >&2
    exit 2
    ;;
esac

if command -v apt-get >/dev/null; then
    install_missing "${wanted[@]}"
else
    echo "There is no apt here. Make sure that you have your system's equivalents of these:"
    echo "${wanted[*]}" | fold --spaces --width 96 | sed 's/^/    /'
fi
[[ ${1:-} != recipes ]] || install_node_modules
