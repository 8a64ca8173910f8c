#!/usr/bin/env bash
# Builds and runs a benchmark: bench/run.sh --help lists them. With no argument it runs the race.
# They need Linux and two cores with nothing else to do.
set -euo pipefail

root=$(dirname "$0")/..
target=${CARGO_TARGET_DIR:-$root/target}
build() { cargo build --release --locked --manifest-path "$root/Cargo.toml" --target-dir "$target" "$@"; }
# Apart, so that the programs are built exactly as users build them.
build -p ringcache-node -p ringcache-router
build -p ringcache-bench
PATH=$PATH:/usr/sbin exec "$target/release/ringcache-bench" "${@:-race}"
