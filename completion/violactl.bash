# bash completion for violactl
# shellcheck shell=bash

_violactl() {
    # Not COMP_WORDS, which bash also splits at the '@' of a snapshot.
    local line=${COMP_LINE:0:COMP_POINT} words
    read -ra words <<<"$line"
    [[ $line != *[[:space:]] ]] || words+=("")
    mapfile -t COMPREPLY < <("${words[0]}" complete "${words[@]:1}" 2>/dev/null)

    local current=${words[-1]}
    local kept=${current%"$2"}
    COMPREPLY=("${COMPREPLY[@]#"$kept"}")
}

complete -o default -F _violactl violactl
