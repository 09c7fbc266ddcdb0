# shellcheck shell=bash
# bash completion for lunmap. The program knows the candidates: see cli/complete.h.

_lunmap() {
    local line=${COMP_LINE:0:COMP_POINT} words candidate
    # COMP_WORDS is also split at @, = and :, which are part of lunmap's words.
    # shellcheck disable=SC2162 # backslashes are to escape blanks
    read -a words <<<"$line"
    [[ $line != *[^\\][[:blank:]] ]] || words+=('')
    local settled=${words[-1]%"$2"}

    COMPREPLY=()
    while IFS=$'\t' read -r candidate _; do
        case $candidate in
        '<files>') compopt -o default ;;
        */) compopt -o nospace ;&
        *) COMPREPLY+=("${candidate#"$settled"}") ;;
        esac
    done < <("${1/#\~\//$HOME/}" --complete "${words[@]:1}" 2>/dev/null)
}

complete -F _lunmap lunmap
