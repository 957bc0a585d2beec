# Bash completion for ringlb. Verbs and options are read from --help, so they match the binary.
# shellcheck shell=bash

# _ringlb_offer COMMAND...: completes the current word from the lines that the command prints.
_ringlb_offer() {
    local word
    while IFS= read -r word; do
        [[ $word == "${COMP_WORDS[COMP_CWORD]}"* ]] && COMPREPLY+=("$word")
    done < <("$@" 2>/dev/null)
    return 0
}

_ringlb_options() {
    "$@" --help | grep -o -- '--[a-z][a-z-]*' | sort -u
}

_ringlb_verbs() {
    "$1" ctl --help | sed -n 's/^  \([a-z][a-z-]*\) .*/\1/p'
}

_ringlb() {
    local program=${COMP_WORDS[0]} current=${COMP_WORDS[COMP_CWORD]} verb
    COMPREPLY=()

    case ${COMP_WORDS[COMP_CWORD - 1]} in
    --algorithm) _ringlb_offer printf '%s\n' ring maglev rendezvous jump ketama modulo ;;
    --key) _ringlb_offer printf '%s\n' cookie: header: query: path uri host ip segment: param: json: none ;;
    --via) _ringlb_offer printf '%s\n' on off ;;
    --config | --state | --access-log | --*-file | --*-folder) ;; # the shell offers file names
    *)
        if [[ ${COMP_WORDS[1]} != ctl || $COMP_CWORD == 1 ]]; then
            ((COMP_CWORD == 1)) && _ringlb_offer printf '%s\n' check ctl schema
            [[ $current == -* ]] && _ringlb_offer _ringlb_options "$program"
        elif [[ $current == -* ]]; then
            _ringlb_offer _ringlb_options "$program" ctl
        else
            for verb in $(_ringlb_verbs "$program"); do
                [[ " ${COMP_WORDS[*]:2:COMP_CWORD-2} " == *" $verb "* ]] && return 0
            done
            _ringlb_offer _ringlb_verbs "$program"
        fi
        ;;
    esac
    return 0
}

complete -o default -F _ringlb ringlb
