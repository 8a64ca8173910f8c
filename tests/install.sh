#!/usr/bin/env bash
# Installs the programs outside the checkout, from git and from packaged crates, and
# runs the failover script on each result. It installs what is committed. That is without
# optimisation, unless the argument is --release.
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
export CARGO_TARGET_DIR=$work/target CARGO_PROFILE_DEV_OPT_LEVEL=0 CARGO_PROFILE_DEV_DEBUG=false

profile=dev
[[ ${1:-} != --release ]] || profile=release

git clone --quiet "$root" clone
cargo install --quiet --profile $profile --root from-git --locked --git "file://$work/clone" ringcache-node ringcache-router
RINGCACHE_BIN=$work/from-git/bin "$root/tests/failover.sh"

cargo package --quiet --manifest-path clone/Cargo.toml --no-verify -p ringcache-common -p ringcache-node -p ringcache-router
rm -rf clone
for crate in target/package/*.crate; do tar xzf "$crate"; done
for program in node router; do
    cargo install --quiet --profile $profile --root from-package --path ringcache-$program-*/ \
        --config "patch.crates-io.ringcache-common.path='$(echo "$PWD"/ringcache-common-*/)'"
done
RINGCACHE_BIN=$work/from-package/bin "$root/tests/failover.sh"
