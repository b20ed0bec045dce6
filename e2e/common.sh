# shellcheck shell=bash
# What the scripts in this folder share.

ROOT=$(readlink -f "$(dirname "${BASH_SOURCE[0]}")/..")
CACHE=${XDG_CACHE_HOME:-$HOME/.cache}
export TESTBED=$ROOT/e2e/testbed/testbed
export TESTBED_BIN=${TESTBED_BIN:-$CACHE/redoubt/kubernetes}
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$CACHE/redoubt/target}
# Where scripts/build puts the static binaries, and the Cargo profile that they are built with.
export BINARIES=$CARGO_TARGET_DIR/static PROFILE=${PROFILE:-release}

# Installs those of the named Debian packages that are missing.
need_packages() {
	local package missing=()
	for package; do
		[ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
	done
	[ ${#missing[@]} -gt 0 ] || return 0
	apt-get update -qq
	DEBIAN_FRONTEND=noninteractive apt-get -o DPkg::Lock::Timeout=600 install -y -qq --no-install-recommends "${missing[@]}"
}

need_commands() {
	local command
	for command; do command -v "$command" >/dev/null || fail "install $command first"; done
}

fail() {
	echo "${0##*/}: $*" >&2
	exit 1
}
