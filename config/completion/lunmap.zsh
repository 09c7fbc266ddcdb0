#compdef lunmap
# zsh completion for lunmap. The program knows the candidates: see cli/complete.h.

local line name ret=1
local -a whole unfinished

for line in ${(f)"$(${~words[1]} --complete "${(@Q)words[2,CURRENT-1]}" "${(Q)PREFIX}" 2>/dev/null)"}; do
    name=${line%%$'\t'*}
    case $name in
    '<files>') compset -P 1 '--*='; _files && ret=0 ;;
    */) unfinished+=($name) ;;
    *) whole+=("${name//:/\\:}${${line#$name}/$'\t'/:}") ;;
    esac
done
_describe lunmap whole -- unfinished -S '' && ret=0
return ret
