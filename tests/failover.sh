#!/usr/bin/env bash
# Kills the nodes of a cluster one by one, and checks each step with curl. It tries all three doors first.
# Set RINGCACHE_BIN to a folder with the two programs to skip the build.
set -euo pipefail

log=$(mktemp)
"$(dirname "$0")/../run.sh" --port 0 --nodes 3 >"$log" 2>&1 &
cluster=$!
trap 'kill "$cluster" 2>/dev/null || true; wait; rm -f "$log"' EXIT

# check WHAT EXPECTED ACTUAL
check() {
    if [[ $2 != "$3" ]]; then
        printf 'FAILED  %s: expected "%s", got "%s"\n\n' "$1" "$2" "$3"
        cat "$log"
        exit 1
    fi
    echo "ok      $1"
}

# Prints a response's body and status.
request() { curl --silent --noproxy '*' --max-time 10 --write-out ' %{http_code}' "$@" || true; }
owner_of() { request "$router/admin/locate/$1" | cut -d '"' -f 4; }
# say DOOR LINE...: prints the replies on one line.
say() {
    local address
    address=$(awk -v door="$1" '$1 == door { print $3 }' "$log")
    exec 3<>"/dev/tcp/${address%:*}/${address##*:}"
    printf '%s\r\n' "${@:2}" >&3
    timeout 10 tr -d '\r' <&3 | paste -sd ' '
}
kill_node() { kill -KILL "$(awk -v node="$1" '$1 == "node" && $2 == node { print $4 }' "$log")"; }

echo "Starting a cluster, which may need a build..."
until grep -q 'ringcache is ready' "$log"; do
    if ! kill -0 "$cluster" 2>/dev/null || ((SECONDS > 1800)); then check "the cluster starts" yes no; fi
    sleep 0.1
done
router=$(awk '$1 == "router" { print $2 }' "$log")

check "a set is stored" " 200" "$(request -d 630 "$router/cache/Tom")"
check "a read finds it" "630 200" "$(request "$router/cache/Tom")"
check "so does a Redis client" "\$3 630 +OK" "$(say redis 'GET Tom' QUIT)"
check "so does a memcached client" "VALUE Tom 0 3 630 END" "$(say memcached 'get Tom' quit)"

echo "Killing Tom's node, and reading first."
first=$(owner_of Tom)
for n in {1..100}; do
    other=key-$n
    [[ $(owner_of "$other") == "$first" ]] || break
done
check "another node takes another key" " 200" "$(request -d 589 "$router/cache/$other")"
kill_node "$first"
check "the read is a miss, not an error" "cache miss 404" "$(request "$router/cache/Tom")"
check "the other node's key is untouched" "589 200" "$(request "$router/cache/$other")"
check "a set goes to the next owner" " 200" "$(request -d 631 "$router/cache/Tom")"
check "a read finds it there" "631 200" "$(request "$router/cache/Tom")"

echo "Killing Tom's new node, and writing first."
kill_node "$(owner_of Tom)"
check "the set is retried on the last node" " 200" "$(request -d 632 "$router/cache/Tom")"
check "a read finds it there" "632 200" "$(request "$router/cache/Tom")"
check "two nodes are down" 2 "$(request "$router/admin/nodes" | grep -o '"down"' | wc -l | tr -d ' ')"
check "a delete works" " 200" "$(request -X DELETE "$router/cache/Tom")"
check "the key is gone" "cache miss 404" "$(request "$router/cache/Tom")"

echo "Killing the last node."
kill_node "$(owner_of Tom)"
for _ in {1..100}; do
    kill -0 "$cluster" 2>/dev/null || break
    sleep 0.1
done
kill "$cluster" 2>/dev/null || true
status=0
wait "$cluster" || status=$?
check "the router exits with status 1" 1 "$status"
check "it says why" "error: no nodes left" "$(grep -o '^error: no nodes left' "$log")"
echo "All steps passed."
