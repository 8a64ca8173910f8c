#!/usr/bin/env bash
# Builds the Debian package, lints it, installs it, serves requests from it, and removes it again.
# It needs debhelper and lintian, and root or sudo.
set -euo pipefail
cd "$(dirname "$0")/.."
as_root=(env DEBIAN_FRONTEND=noninteractive)
((EUID == 0)) || as_root=(sudo "${as_root[@]}")
config=/etc/ringcache/ringcache.toml

fail() { echo "FAILED  $1" >&2 && exit 1; }
[[ ! -e /etc/ringcache && ! -e /usr/bin/ringcache-node ]] || fail "this machine has a ringcache, which the test would remove"

deploy/package.sh
package=$(echo "${CARGO_TARGET_DIR:-target}"/debian/ringcache_*.deb)
# The project has no licence, and so no copyright file.
lintian --allow-root --fail-on error --suppress-tags no-copyright-file "$package"
contents=$(dpkg-deb --contents "$package")
for file in man1/ringcache-node.1.gz man1/ringcache-router-drain.1.gz completions/ringcache-router \
    system/ringcache-node@.service system/ringcache-router.service; do
    grep -q "/$file$" <<<"$contents" || fail "the package lacks $file"
done
dpkg-deb --field "$package" Depends | grep -qw procps || fail "the units' /bin/kill needs procps"

trap '"${as_root[@]}" dpkg --purge ringcache' EXIT
"${as_root[@]}" dpkg --install "$package"
/usr/bin/ringcache-router --config $config --check
RINGCACHE_BIN=/usr/bin tests/failover.sh

echo "# changed" | "${as_root[@]}" tee --append $config >/dev/null
"${as_root[@]}" dpkg --install "$package"
grep -q "# changed" $config || fail "installing again has replaced the config"
echo "The package passed."
