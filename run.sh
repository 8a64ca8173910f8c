#!/usr/bin/env bash
# Builds ringcache and runs a local cluster until Ctrl-C, or until the router exits.
set -euo pipefail

usage() {
    cat <<'USAGE'
usage: ./run.sh [--port N] [--nodes N] [--capacity SIZE] [-- ROUTER FLAGS]

  --port N         the router's port; the nodes take the next ones, and 0 picks
                   free ports for all (default 8000, or $PORT)
  --nodes N        how many nodes (default 3, or $NODES)
  --capacity SIZE  the memory of each (default 64MiB, or $CAPACITY)

The router also takes Redis clients on port 6379 and memcached clients on 11211,
or on free ports where those are taken.

Example: ./run.sh --port 9000 --nodes 5 --capacity 256MiB -- --copies 2
The programs' own RINGCACHE_PORT and RINGCACHE_CAPACITY work too, and come first.
Set RINGCACHE_BIN to a folder with the two programs to skip the build.
USAGE
}

fail() {
    # Once programs run, the cause waits until they have stopped, so that it is the last line.
    if ((${#pids[@]})); then cause=$2; else echo "run.sh: $2" >&2; fi
    exit "$1"
}

pids=()
cause=

port=${RINGCACHE_PORT:-${PORT:-8000}}
nodes=${NODES:-3}
capacity=${RINGCACHE_CAPACITY:-${CAPACITY:-64MiB}}
while (($#)); do
    case $1 in
        --port=* | --nodes=* | --capacity=*) set -- "${1%%=*}" "${1#*=}" "${@:2}" ;;
        --port | --nodes | --capacity)
            (($# > 1)) || fail 2 "$1 needs a value"
            printf -v "${1#--}" %s "$2"
            shift 2
            ;;
        --) shift && break ;;
        -h | --help) usage && exit ;;
        *) usage >&2 && fail 2 "unknown argument: $1" ;;
    esac
done
[[ $nodes =~ ^[1-9][0-9]?$ ]] || fail 2 "--nodes must be from 1 to 99, not '$nodes'"
if ! [[ $port =~ ^(0|[1-9][0-9]{0,4})$ ]] || ((port + nodes > 65535)); then
    fail 2 "--port must be from 0 to $((65535 - nodes)), not '$port'"
fi

bin=${RINGCACHE_BIN:-}
if [[ -z $bin ]]; then
    command -v cargo >/dev/null || fail 1 "cargo is not installed: ringcache is built with Rust"
    root=$(dirname "$0")
    target=${CARGO_TARGET_DIR:-$root/target}
    cargo build --release --locked --manifest-path "$root/Cargo.toml" --target-dir "$target" \
        -p ringcache-node -p ringcache-router
    bin=$target/release
fi

output=$(mktemp -d)
# shellcheck disable=SC2317,SC2329 # The trap calls it.
stop() {
    trap '' INT TERM HUP
    # The router goes first, or it would report each node as dead.
    for ((n = ${#pids[@]} - 1; n >= 0; n--)); do
        if kill "${pids[n]}" 2>/dev/null; then
            kill -CONT "${pids[n]}" 2>/dev/null || true
            wait "${pids[n]}" 2>/dev/null || true
        fi
    done
    rm -rf "$output"
    [[ -z $cause ]] || echo "run.sh: $cause" >&2
}
trap stop EXIT
trap 'exit 0' INT TERM HUP

# Starts a program, waits until it listens, and sets $address.
start() {
    local name=$1 file=$output/${#pids[@]}
    shift
    : >"$file"
    "$@" >"$file" &
    pids+=($!)
    for _ in {1..600}; do
        if read -r word _ address <"$file" && [[ $word == listening ]]; then return; fi
        if ! kill -0 "$!" 2>/dev/null; then
            cat "$file"
            wait "$!" && exit
            (($? == 1)) || fail 2 "$name did not start: see the error above"
            fail 1 "$name did not start: see the error above; if a port is taken, try ./run.sh --port 0"
        fi
        sleep 0.05
    done
    fail 1 "$name did not listen within 30 s"
}

addresses=()
for ((n = 1; n <= nodes; n++)); do
    start "node $n" "$bin/ringcache-node" --port $((port ? port + n : 0)) --capacity "$capacity"
    addresses+=("$address")
done
# Prints the usual port of a door, or 0 if something is there already.
usual_port() {
    if ((port == 0)) || (: <"/dev/tcp/127.0.0.1/$1") 2>/dev/null; then echo 0; else echo "$1"; fi
}
# As variables, so that the router's own flags come first.
export RINGCACHE_REDIS_PORT=${RINGCACHE_REDIS_PORT:-$(usual_port 6379)}
export RINGCACHE_MEMCACHED_PORT=${RINGCACHE_MEMCACHED_PORT:-$(usual_port 11211)}
start "the router" "$bin/ringcache-router" "${addresses[@]}" --port "$port" --require-all "$@"

echo
for ((n = 0; n < nodes; n++)); do
    echo "node    ${addresses[n]}  pid ${pids[n]}"
done
cat <<READY
router  $address  pid ${pids[nodes]}
$(tail -n +2 "$output/$nodes")

ringcache is ready. Try:

    curl -d 630 $address/cache/Tom
    curl $address/cache/Tom
    curl -X DELETE $address/cache/Tom

The status page is at http://$address/ and Ctrl-C stops everything.
To see a failover, freeze a node with "kill -STOP ${pids[0]}", and thaw it with "kill -CONT ${pids[0]}".
READY
wait "${pids[nodes]}"
