#!/usr/bin/env bash
# Fills the folder that the image is made of, from the Debian system that built the binary.
#
#     packaging/container/gather.sh BINARY FOLDER
set -euo pipefail
binary=$1 root=$2

# ringlb loads libjose only for ACME, so ldd does not list it.
libraries() {
    local jose=(/usr/lib/*/libjose.so.0)
    { ldd "$binary" && ldd "${jose[0]}" && echo "${jose[0]}"; } | grep -o '/[^ ]*' | sort -u
}

# iconv loads these to read a config that was saved as UTF-16 or UTF-32.
converters() {
    printf '%s\n' /usr/lib/*/gconv/{UTF-16.so,UTF-32.so,gconv-modules}
}

# dpkg knows a file by its name from before or after the merge of /lib into /usr/lib.
package_of() {
    local path
    path=$(realpath "$1")
    { dpkg-query --search "$path" 2>/dev/null || dpkg-query --search "${path#/usr}"; } |
        sed -n '/^diversion/!s/: .*//p'
}

# Its licence, and its version where vulnerability scanners look in an image without dpkg.
record_package() {
    local name=${1%:*}
    install -D -m 644 "/usr/share/doc/$name/copyright" "$root/usr/share/doc/$name/copyright"
    dpkg-query --status "$1" >"$root/var/lib/dpkg/status.d/$name"
}

umask 022
mkdir -p "$root"/{etc/ringlb,var/lib/dpkg/status.d}
install -D "$binary" "$root/usr/bin/ringlb"
install -D -m 644 "$(dirname "$0")/../../LICENSE" "$root/usr/share/doc/ringlb/copyright"

{ libraries && converters; } | while read -r file; do
    install -D "$file" "$root$file"
    package_of "$file"
done | sort -u | while read -r package; do
    record_package "$package"
done

# libcurl opens the bundle by this name, and OpenSSL by the link's.
install -D -m 644 {,"$root"}/etc/ssl/certs/ca-certificates.crt
mkdir -p "$root/usr/lib/ssl"
ln -s /etc/ssl/certs/ca-certificates.crt "$root/usr/lib/ssl/cert.pem"
record_package ca-certificates

install -m 644 /etc/os-release "$root/etc/os-release"
cp -r --parents /usr/share/common-licenses "$root"
echo 'ringlb:x:65532:65532::/var/lib/ringlb:/sbin/nologin' >"$root/etc/passwd"
echo 'ringlb:x:65532:' >"$root/etc/group"

# The group may write too: OpenShift runs a container as any user, in group 0.
install -d -m 770 -o 65532 -g 0 "$root/var/lib/ringlb"
