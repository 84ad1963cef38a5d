#!/bin/sh
# Installs the packages named as arguments with the image's package manager.
# When all of them are there already, it needs no network.
set -euf

installed() {
	case $manager in
	apt-get) [ "$(dpkg-query --show --showformat='${db:Status-Status}' -- "$1")" = installed ] ;;
	apk) apk info --installed -- "$1" ;;
	*) rpm --query --whatprovides -- "$1" ;;
	esac >/dev/null 2>&1
}

[ $# -gt 0 ] || exit 0

for manager in apt-get apk dnf microdnf ''; do
	if command -v "$manager" >/dev/null; then break; fi
done
if [ -z "$manager" ]; then
	echo "cannot install $*: the image has no apt-get, apk or dnf; remove agent.packages, or use agent.build" >&2
	exit 1
fi

for name; do
	shift
	installed "$name" || set -- "$@" "$name"
done
[ $# -gt 0 ] || exit 0

case $manager in
apt-get)
	# Slim images lack this folder, and Java's packages fail without it.
	mkdir -p /usr/share/man/man1
	apt-get update
	# Pattern-Only: a name with a dot or a plus is never a regular expression.
	DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends --no-remove \
		-o APT::Cmd::Pattern-Only=true -- "$@"
	apt-get clean
	find /var/lib/apt/lists -type f -delete
	;;
apk)
	apk add --no-cache -- "$@"
	;;
*)
	"$manager" install -y "$@"
	"$manager" clean all
	;;
esac
