#!/usr/bin/env bash
# Builds ringlb, puts it in front of small web servers on loopback, and logs users in with curl.
# Then it adds a server and drains another, and fails if any user has lost their session.
# At a terminal it stays up for you to try. It stops everything that it started.
# With RINGLB set to a ringlb in a build folder, it uses that one and builds nothing.
set -euo pipefail
cd "$(dirname "$0")/.."
source examples/common.sh

users=0 # each has a cookie jar, $logs/user-NUMBER

# start_ringlb NAME FLAG...: in front of a, b and c. With one worker, each run shows the same.
start_ringlb() {
    start "$1" ': ready$' "$ringlb" --listen 127.0.0.1:0 --admin 127.0.0.1:0 --workers 1 "${@:2}" \
        --upstream "a=${address_of[a]}" --upstream "b=${address_of[b]}" \
        --upstream "c=${address_of[c]}"
}

# change HEADING METHOD PATH [BODY]: calls the admin API, and shows what it says of sessions.
change() {
    heading "$1" "curl -X $2 '$pool/$3'${4:+ -d ${4@Q}}"
    fetch --request "$2" "$pool/$3" ${4:+--data "$4"} |
        jq -r '"  ringlb says that this ends \(.moved.sessions_lost) sessions"'
}

# visit PATH USER...: prints the server that served each, and nothing for one that it refused.
visit() {
    local user
    for user in "${@:2}"; do
        fetch --cookie "$logs/user-$user" --cookie-jar "$logs/user-$user" "$site$1" || true
    done | sed 's/^Hello from //'
}

by_server() {
    sort | uniq --count | sed 's/^ *\([0-9]*\) /\1 on /' | paste --serial | sed 's/\t/, /g'
}

log_in() {
    local numbers
    mapfile -t numbers < <(seq $((users + 1)) $((users + $1)))
    users=$((users + $1))
    echo "  $1 new users log in: $(visit /login "${numbers[@]}" | by_server)"
}

# A server shows /account only to the users who logged in at that server.
count_logged_in() {
    local numbers servers count
    mapfile -t numbers < <(seq "$users")
    servers=$(visit /account "${numbers[@]}")
    count=$(wc --words <<<"$servers")
    if ((count < users)); then
        echo "  FAILED: $((users - count)) of $users users were logged out" >&2
        exit 1
    fi
    echo "  $count of $users users are still logged in: $(by_server <<<"$servers")"
}

stay_up() {
    cat <<END

It is still running. In another terminal, try:
  curl -c cookies.txt $site/login
  curl -b cookies.txt $site/account
  curl $pool/upstreams
The dashboard is at $(admin_of app)/, and that of the ring at $(admin_of caches)/
END
    read -r -p "Press Enter to stop. " || true
}

for name in a b c d; do
    start_web_server "$name"
done
start_ringlb app --affinity-cookie --key none --via off
site=$(site_of app)
pool=$(admin_of app)/v1/pools/default
heading "The web servers a, b and c each keep sessions in their own memory. ringlb is at $site." \
    "ringlb --affinity-cookie --key none --via off --upstream a=${address_of[a]} ..."
log_in 12

change "Add a fourth server:" POST upstreams "$(entry d)"
log_in 4
count_logged_in

change "Drain b. It keeps its users, and gets no new ones:" PATCH upstreams/b '{"state": "draining"}'
log_in 3
count_logged_in

change "Ask what removing b now would cost, without doing it:" DELETE 'upstreams/b?dry_run=true'

start_ringlb caches --key uri
heading "For caches, --key uri hashes each URL onto a ring. A new server takes only its share:" \
    "ringlb ctl add d=${address_of[d]} --dry-run"
"$ringlb" ctl --admin "$(admin_of caches)" add "d=${address_of[d]}" --dry-run | sed 's/^./  &/'

if [[ -t 0 && -t 1 ]]; then
    stay_up
fi
