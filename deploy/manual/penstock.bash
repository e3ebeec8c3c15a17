# shellcheck shell=bash
# Completion for bash. Commands and flags come from --help.

_penstock() {
    local word=${COMP_WORDS[COMP_CWORD]} before=${COMP_WORDS[COMP_CWORD - 1]}
    local program=${COMP_WORDS[0]} command=${COMP_WORDS[1]} choices=
    if ((COMP_CWORD == 1)); then
        choices="--help --version $("$program" --help | awk '/^  [a-z]/ { print $1 }')"
    elif [[ $word == -* ]]; then
        choices=$("$program" "$command" --help 2>/dev/null | grep -o -- '--[a-z][a-z-]*' | sort -u)
    elif [[ $command == admin ]]; then
        case ${before^^} in
        --*) ;;
        LIST) choices="ADD DEL SHOW HITS" ;;
        OVERRIDE) choices="SET DEL SHOW" ;;
        POLICY) choices="PUSH SHOW DROP" ;;
        ADMIN | */* | *.SOCK)
            choices="BAN UNBAN BANS RESET LIST OVERRIDE POLICY NODES STATS TOP RELOAD HELP"
            ;;
        esac
        word=${word^^}
    fi
    mapfile -t COMPREPLY < <(compgen -W "$choices" -- "$word")
}

complete -o default -F _penstock penstock
