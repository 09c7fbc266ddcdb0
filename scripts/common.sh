# shellcheck shell=bash disable=SC2034 # the variables are for the scripts that source this
# What the scripts in this folder share.

scripts=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
root=$(dirname "$scripts")
linters=${XDG_CACHE_HOME:-$HOME/.cache}/lunmap-lint
guest_cache=${GUEST_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/lunmap-guest}

fail() {
    echo "${0##*/}: $*" >&2
    exit 1
}

# Prints the comment that opens the script.
show_help() {
    sed -n '2,/^[^#]/s/^# \?//p' "$0"
}

usage() {
    show_help >&2
    exit 2
}

# configure FOLDER [CMAKE_OPTION]...   A folder that exists keeps its generator.
configure() {
    CMAKE_GENERATOR=Ninja cmake -S "$root" -B "$@" --log-level=WARNING >/dev/null
}

# compile FOLDER [CMAKE_OPTION]...
compile() {
    configure "$@"
    cmake --build "$1" --parallel "$(nproc)"
}

# Runs Go in the driver's module. Programs are static, and so run in any container and in the guest.
run_go() {
    CGO_ENABLED=0 go -C "$root/csi" "$@"
}

# Only the Kubernetes driver needs Go. From 1.21 on, Go fetches a newer version of itself if it may.
need_go() {
    local complaint
    PATH=$PATH:/usr/local/go/bin
    complaint=$(run_go list -m 2>&1) && return
    ! command -v go >/dev/null || complaint="$(go version): ${complaint%%$'\n'*}"
    fail "the Kubernetes driver needs Go $(sed -n 's/^go //p' "$root/csi/go.mod") or later on PATH," \
        "and Debian 12's is too old: see https://go.dev/doc/install (${complaint##*: go: })"
}
