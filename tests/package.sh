#!/usr/bin/env bash
# Builds the Debian package, lints it, installs it, serves requests from it, and removes and purges it.
# It needs debhelper and lintian, and root or sudo.
set -euo pipefail
cd "$(dirname "$0")/.."
as_root=(env DEBIAN_FRONTEND=noninteractive)
((EUID == 0)) || as_root=(sudo "${as_root[@]}")
config=/etc/ringcache/ringcache.toml

fail() { echo "FAILED  $1" >&2 && exit 1; }
for path in /etc/ringcache /usr/bin/ringcache-node /var/lib/{,private/}ringcache; do
    [[ ! -e $path ]] || fail "this machine has $path, which the test would remove"
done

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

scratch=$(mktemp -d)
trap '"${as_root[@]}" dpkg --purge ringcache; rm -rf "$scratch"' EXIT
"${as_root[@]}" dpkg --install "$package"
/usr/bin/ringcache-router --config $config --check
RINGCACHE_BIN=/usr/bin tests/failover.sh

# The machine need not run systemd. So dpkg gets a /run of its own that says it does, and stand-ins
# for the programs that talk to systemd. One notes each call that comes while the node is installed.
cat >"$scratch/deb-systemd-invoke" <<SCRIPT
#!/bin/sh
if [ -e /usr/bin/ringcache-node ]; then echo "\$*" >>"$scratch/calls"; fi
SCRIPT
chmod +x "$scratch/deb-systemd-invoke"
ln -s /bin/true "$scratch/systemctl"
dpkg_under_systemd() {
    : >"$scratch/calls"
    "${as_root[@]}" PATH="$scratch:/usr/sbin:/usr/bin:/sbin:/bin" unshare --mount sh -ec \
        'mount -t tmpfs none /run; mkdir -p /run/systemd/system; exec dpkg "$@"' sh "$@"
}

echo "# changed" | "${as_root[@]}" tee --append $config >/dev/null
dpkg_under_systemd --install "$package"
grep -q "# changed" $config || fail "installing again has replaced the config"
if grep -E 'stop|start' "$scratch/calls"; then fail "an upgrade has stopped or started a service"; fi

# What `systemctl enable --now` and a stop leave behind.
links=(/etc/systemd/system/multi-user.target.wants/ringcache-{router,node@8001,node@9000}.service)
"${as_root[@]}" systemctl --root / enable "${links[@]##*/}"
"${as_root[@]}" mkdir -p -m 700 /var/lib/private
"${as_root[@]}" install -D -m 600 /dev/null /var/lib/private/ringcache/8001.state
"${as_root[@]}" ln -s private/ringcache /var/lib/ringcache
kept=("${links[@]}" /var/lib/ringcache /var/lib/private/ringcache "$config")
exists() { "${as_root[@]}" stat "$1" >/dev/null 2>&1; }

dpkg_under_systemd --remove ringcache
[[ $(grep stop "$scratch/calls") == $'stop ringcache-router.service\nstop ringcache-node@*.service' ]] ||
    fail "removing did not stop the router and then every node"
for path in "${kept[@]}"; do exists "$path" || fail "removing has deleted $path"; done
dpkg_under_systemd --purge ringcache
for path in "${kept[@]}"; do ! exists "$path" || fail "purging has left $path"; done
echo "The package passed."
