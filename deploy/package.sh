#!/usr/bin/env bash
# Builds target/debian/ringcache_*.deb. It needs Rust, and Debian's debhelper.
# DEBFULLNAME and DEBEMAIL name its maintainer.
set -euo pipefail
cd "$(dirname "$0")/.."
command -v dh >/dev/null || { echo "package.sh: this needs Debian's debhelper" >&2 && exit 1; }
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
stage=$target/debian/stage
maintainer="${DEBFULLNAME:-ringcache} <${DEBEMAIL:-ringcache@example.org}>"

# Apart, so that the programs are built exactly as users build them.
cargo build --release --locked -p ringcache-node -p ringcache-router
cargo build --release --locked -p ringcache-manuals
version=$("$target/release/ringcache-node" --version | cut -d ' ' -f 2)

rm -rf "$target/debian"
mkdir -p "$stage"/{bin,debian,doc/deploy}
"$target/release/ringcache-manuals" "$stage/generated"
cp "$target"/release/ringcache-{node,router} "$stage/bin"
cp -r deploy/systemd deploy/debian/etc "$stage"
cp -r README.md CHANGELOG.md docs "$stage/doc"
cp deploy/ringcache.toml "$stage/doc/deploy"
cp CHANGELOG.md "$stage"
cp deploy/debian/{rules,install,prerm,postrm} "$stage/debian"
control=$(<deploy/debian/control)
echo "${control/@MAINTAINER@/"$maintainer"}" >"$stage/debian/control"
cat >"$stage/debian/changelog" <<CHANGELOG
ringcache ($version-1) unstable; urgency=medium

  * Version $version. The upstream changelog says what is new.

 -- $maintainer  $(date -R -d "@${SOURCE_DATE_EPOCH:-$(date +%s)}")
CHANGELOG

(cd "$stage" && dpkg-buildpackage --build=binary --no-sign)
ls "$target"/debian/ringcache_*.deb
