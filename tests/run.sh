#!/usr/bin/env bash
# Installs what is missing, builds, and runs the tests.
#
#     tests/run.sh [all | PASS...]
#
# The passes are release, address, thread, fuzz and recipes; docs/testing.md says what each does.
# The default is release, which runs every unit and integration test once.
set -euo pipefail
cd "$(dirname "$0")/.."
source tools/stage.sh

unit_tests() {
    ninja -C "$1" --quiet
    meson test -C "$1" --no-rebuild --suite unit --print-errorlogs
}

integration_tests() {
    meson test -C "$1" --no-rebuild --suite integration --verbose
}

release() {
    configure build
    unit_tests build
    integration_tests build
}

# Most of this pass is ringlb starting and ending, when the sanitizers' data are relocated and
# searched for leaks. Optimising removes over a third of those data.
address() {
    configure build-address -Dbuildtype=debug -Doptimization=1 -Db_sanitize=address,undefined \
        -Dc_args=-fno-sanitize-recover=all
    unit_tests build-address
    integration_tests build-address
}

thread() {
    configure build-thread -Dbuildtype=debug -Db_sanitize=thread
    ninja -C build-thread --quiet ringlb examples/webserver
    integration_tests build-thread
}

fuzz() {
    tests/fuzz/run.sh
}

# A file's tests share its servers, so each file goes to one worker.
recipes() {
    tools/setup.sh recipes
    configure build
    ninja -C build --quiet ringlb
    RINGLB=build/ringlb /usr/bin/python3 -m pytest --quiet --numprocesses=4 --dist=loadfile \
        tests/recipes
}

(($#)) || set -- release
[[ $* != all ]] || set -- release address thread fuzz recipes
for pass in "$@"; do
    if [[ ! $pass =~ ^(release|address|thread|fuzz|recipes)$ ]]; then
        echo "usage: $0 [all | release address thread fuzz recipes]" >&2
        exit 2
    fi
done

tools/setup.sh test
for pass in "$@"; do
    stage "Tests: $pass" "$pass"
done
