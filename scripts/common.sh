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
